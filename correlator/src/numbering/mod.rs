//! Telephone numbers: derives the E.164 form, the country and the type of a reported number.
//!
//! The data about each country comes from libphonenumber.

mod cache;
pub(crate) mod jurisdiction;
pub(crate) mod number;
mod parse;
mod pattern;
mod plan;

pub(crate) use self::jurisdiction::jurisdiction;
pub use self::number::{Number, international_forms, national_forms};
pub(crate) use self::pattern::Pattern;
pub use self::plan::{Country, Plan, Plans, number_key};
