//! Fraud detection. Each number has a short [`History`] of its calls, and a [`Watch`] evaluates the
//! rules against that history.
//!
//! Windows are measured on the calls' own times, so a backlog gives the same result as live
//! traffic. The service clock determines only how long a call in progress has lasted, and when
//! history expires.

mod history;
mod metric;
mod observation;
mod rule;
mod watch;

pub use self::history::History;
pub use self::metric::Metric;
pub use self::observation::Observation;
pub use self::rule::{Level, Rule};
pub use self::watch::{Finding, Verdict, Watch};
