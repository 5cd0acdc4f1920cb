//! Files of event messages (TS 101 909-10 clause 13; PacketCable 1.5 Event Messages clause 12).

mod header;
mod name;
mod records;
mod scrub;

pub use self::header::{FileFormat, FileHeader};
pub use self::name::FileName;
pub use self::records::{FileError, Record, RecordReader};
pub use self::scrub::scrub_interception;
