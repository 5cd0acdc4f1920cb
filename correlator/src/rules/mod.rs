//! User-definable correlation (TS 101 909-10 clause 8.2.4): what kind of record a set of events
//! makes, when it is complete, and whether it is billed.

mod compile;
mod condition;
mod dictionary;
mod evaluate;
mod file;
mod sections;

pub(crate) use self::condition::Facts;
pub use self::dictionary::Dictionary;
pub use self::evaluate::Rules;
pub(crate) use self::evaluate::usual_payer;
