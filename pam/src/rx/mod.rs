//! The messages of the Rx interface, between a P-CSCF and the application manager (3GPP TS 29.214
//! clause 5).

mod component;
mod grant;
mod request;

pub use self::component::{CodecData, Component, Flow, FlowStatus, MediaType, Usage};
pub(crate) use self::component::{read_priority, write_bandwidth};
pub(crate) use self::grant::write_flows;
pub use self::grant::{Charge, Grant};
pub use self::request::Request;
pub(crate) use self::request::{
    LOSS_OF_BEARER, RELEASE_OF_BEARER, is_emergency, read_addresses, write_address,
};
