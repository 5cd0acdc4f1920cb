//! Files of event messages (TS 101 909-10 clause 13; PacketCable 1.5 Event Messages clause 12).

mod header;
mod name;
mod records;
mod scrub;

pub use header::{FileFormat, FileHeader};
pub use name::FileName;
pub use records::{FileError, Record, RecordReader};
pub use scrub::scrub_interception;
