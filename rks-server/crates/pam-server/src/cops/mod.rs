//! COPS connections to policy servers (PacketCable Multimedia). A CMTS that is controlled directly
//! counts as a policy server.
//!
//! `policy_servers` chooses the `link` for a subscriber, and a link sends gate commands on its
//! current `connection`. `connector` opens that connection, reads from it, and reopens it.

mod connection;
mod connector;
mod gate_report;
mod gate_tag;
mod link;
mod policy_servers;

pub(crate) use self::connector::Connector;
pub(crate) use self::gate_report::GateReport;
pub(crate) use self::gate_tag::GateTag;
pub use self::link::LinkStatus;
pub(crate) use self::link::{CommandError, Link};
pub(crate) use self::policy_servers::PolicyServers;
