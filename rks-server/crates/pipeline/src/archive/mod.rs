//! Archives of the journal, as standard event-message files (TS 101 909-10 clause 8.4.7).
//!
//! `FOLDER/2026-07-01/0001/` is one part: the journal rows of that day that no earlier part
//! holds. A part is built in a temporary folder and renamed into place, and never changes.

mod day;
mod folder;
mod manifest;
mod part;

pub(crate) use self::day::ensure_archived;
pub use self::day::{Proof, archive_day};
pub use self::folder::{days_with_missing_parts, find_parts};
pub use self::manifest::{Listing, MANIFEST, Manifest};
