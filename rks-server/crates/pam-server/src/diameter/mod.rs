//! The Diameter front end. `connection` speaks the base protocol with each peer, and `router` puts
//! the Rx and Ru requests into their queues.

mod connection;
mod router;

pub(crate) use self::connection::Endpoint;
pub(crate) use self::router::Router;
