//! Telephone numbers: from what an element reports to an E.164 form, a country and a type.
//!
//! The facts about each country come from libphonenumber.

pub(crate) mod jurisdiction;
pub(crate) mod number;
mod parse;
mod pattern;
mod plan;

pub(crate) use self::jurisdiction::jurisdiction;
pub use self::number::{Number, international_forms, national_forms};
pub(crate) use self::pattern::Pattern;
pub use self::plan::{Country, Plan, Plans, number_key};
