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
    /// The application manager [default: the local server's]
    #[arg(long, value_name = "HOST:PORT")]
    pub server: Option<String>,
    /// Our own name. It must not be a real P-CSCF's, or that one's notices would come here
    #[arg(long, default_value = "simulator.example.net", value_name = "NAME")]
    pub origin_host: String,
}

impl DiameterArgs {
    pub fn connect(&self, local: &Local) -> Result<Pcscf> {
        let address = match &self.server {
            Some(server) => resolve(server, 3868)?,
            None => {
                let own = local.data_dir()?.addresses()?.and_then(|addresses| addresses.diameter);
                Addresses::reachable(
                    own.context(
                        "no local server has a [pam] section: start one, or give --server",
                    )?,
                )
            }
        };
        Pcscf::connect(address, &self.origin_host)
            .with_context(|| format!("cannot connect to {address}"))
    }
}

/// A name that has both kinds of address is taken as IPv4, where a server listens by default.
pub(super) fn resolve(server: &str, default_port: u16) -> Result<SocketAddr> {
    let found = server.to_socket_addrs().or_else(|_| (server, default_port).to_socket_addrs());
    let address = found.ok().and_then(|addresses| addresses.min_by_key(SocketAddr::is_ipv6));
    address.with_context(|| format!("cannot find the server {server:?}"))
}

pub(super) fn fraction(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|fraction| (0.0..=1.0).contains(fraction))
        .ok_or("give a number from 0 to 1, such as 0.05")
}
