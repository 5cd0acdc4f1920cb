//! Fraud rules. Each number has a short [`History`] of its calls, and a [`Watch`] measures it.
//!
//! Windows are laid on the calls' own times, so a backlog looks as it did when it happened. The
//! service clock only says how long a call that is still up has lasted, and what to forget.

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
