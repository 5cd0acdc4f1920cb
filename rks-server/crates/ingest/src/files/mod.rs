//! Reads event messages from files, and journals them.
//!
//! `reader` detects the format of a file from its content, and streams the file through the parser
//! for that format: `em_file` for the standard's event-message files, [`capture`] for packet
//! captures, or [`detail`] for FreeRADIUS `detail` files. A file may be gzipped. Each parser passes
//! [`Item`]s to a callback, and `counts` totals the packets or lines that they report.
//!
//! `upload` is the server's use of the reader: it journals the items of a file that arrives by FTP
//! or as an import.

pub mod capture;
mod counts;
pub mod detail;
mod em_file;
mod item;
mod reader;
mod upload;

pub use self::counts::Counts;
pub use self::item::{Class, Failure, Item, Sink, Span};
pub use self::reader::{Accept, is_known, read, unpacked};
pub use self::upload::{Transfer, Uploads};
