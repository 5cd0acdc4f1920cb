//! Flags and value parsers that several simulators share.

use std::net::{SocketAddr, ToSocketAddrs};

use anyhow::{Context, Result};
use clap::Args;
use simulator::Pcscf;

use crate::commands::local::Local;
use crate::data_dir::Addresses;

#[derive(Args)]
#[command(next_help_heading = "Diameter")]
pub(super) struct DiameterArgs {
    /// The Diameter address of the application manager [default: the local server]
    #[arg(long, value_name = "HOST:PORT")]
    pub server: Option<String>,
    /// The simulator's Origin-Host. Do not use the name of a real P-CSCF, because the simulator
    /// would receive the notifications for that P-CSCF
    #[arg(long, default_value = "simulator.example.net", value_name = "NAME")]
    pub origin_host: String,
}

impl DiameterArgs {
    pub fn connect(&self, local: &Local) -> Result<Pcscf> {
        let address = match &self.server {
            Some(server) => resolve(server, 3868)?,
            None => {
                let own = local.data_dir()?.addresses()?.and_then(|addresses| addresses.diameter);
                Addresses::reachable(own.context(
                    "no local server with a [pam] section is running: start one, or use --server",
                )?)
            }
        };
        Pcscf::connect(address, &self.origin_host)
            .with_context(|| format!("cannot connect to {address}"))
    }
}

/// Resolves a host name. IPv4 is preferred, because a server listens on IPv4 by default.
pub(super) fn resolve(server: &str, default_port: u16) -> Result<SocketAddr> {
    let found = server.to_socket_addrs().or_else(|_| (server, default_port).to_socket_addrs());
    let address = found.ok().and_then(|addresses| addresses.min_by_key(SocketAddr::is_ipv6));
    address.with_context(|| format!("cannot resolve the address {server:?}"))
}

pub(super) fn fraction(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|fraction| (0.0..=1.0).contains(fraction))
        .ok_or("expected a number from 0 to 1, such as 0.05")
}
