//! The `[radius]` and `[http]` sections.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use correlator::toml_file::List;
use serde::Deserialize;

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Radius {
    pub listen: List<SocketAddr>,
}

impl Default for Radius {
    fn default() -> Self {
        Self { listen: List(vec![(Ipv4Addr::LOCALHOST, 1813).into()]) }
    }
}

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Http {
    pub listen: SocketAddr,
    pub(crate) tls_certificate: Option<PathBuf>,
    pub(crate) tls_key: Option<PathBuf>,
}

impl Default for Http {
    fn default() -> Self {
        Self { listen: (Ipv4Addr::LOCALHOST, 8813).into(), tls_certificate: None, tls_key: None }
    }
}
