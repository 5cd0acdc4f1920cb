//! The call detail record (CDR), and the table of its fields.
//!
//! JSON, CSV, export columns, filters and OpenAPI are all derived from the table. Fields are only
//! ever added, at the end. A new searchable field also needs a migration that adds its column.
//! `docs/contributors/contributing.md` lists the steps.

mod field;
mod parts;
mod record;

pub use self::field::{Comparison, FieldType, Key, Role};
pub use self::parts::*;
pub use self::record::{Cdr, FIELDS, Field, Search};
pub use crate::numbering::jurisdiction::Jurisdiction;
pub use crate::numbering::number::NumberType;
