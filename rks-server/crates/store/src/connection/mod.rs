//! Connections to PostgreSQL: finding the primary, preparing a session, deadlines and the pool.

pub mod commit;
pub mod deadline;
pub mod pool;
pub mod primary;
pub mod session;
pub mod transport;
