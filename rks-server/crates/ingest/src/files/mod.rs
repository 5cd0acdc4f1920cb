//! Reads event messages out of files: the standard's own, packet captures, and FreeRADIUS's
//! `detail` files. Each is told by its content, may be gzipped, and is read as a stream.

mod capture;
mod class;
mod counts;
mod detail;
mod em_file;
mod upload;

use std::io::{self, Cursor, Read};
use std::net::IpAddr;

use config::{Elements, Size};
use em_codec::Framing;
use em_codec::file::{FileError, FileHeader, RecordReader};
use em_codec::radius::{Packet, STANDARD_SECRET};
use flate2::read::MultiGzDecoder;

pub use self::class::{Class, Span};
pub use self::counts::Counts;
pub use self::upload::{Transfer, Uploads};

const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];

/// What a file yields.
pub enum Item<'a> {
    /// Comes first: the format's name, and an event-message file's header.
    Start(&'static str, Option<&'a FileHeader>),
    /// Attributes, and the address of the request that carried them.
    Events(Framing, &'a [u8], Option<IpAddr>),
    Damage(&'a [u8]),
    /// Each packet of a capture and each line of a `detail` file is in exactly one of these.
    Counted(Class, Span),
}

pub type Sink<'s> = &'s mut dyn FnMut(Item<'_>) -> anyhow::Result<()>;

/// Why a file was not read to its end.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("{0}")]
    Foreign(&'static str),
    #[error("{0}")]
    Truncated(String),
    #[error("{}", FileError::LineEnds)]
    LineEnds,
    #[error("the file is larger than the limit of {0}")]
    Oversized(Size),
    #[error(transparent)]
    Sink(#[from] anyhow::Error),
}

/// What to accept.
#[derive(Clone, Copy)]
pub enum Accept<'a> {
    EventFiles,
    /// Captured requests are checked against these senders' secrets, if any are given.
    Anything(Option<&'a Elements>),
}

/// The file's own bytes, which are `input` or what it unpacks to.
pub fn unpacked<'r>(input: impl Read + Send + 'r) -> io::Result<Box<dyn Read + Send + 'r>> {
    let (start, input) = peek(input, 2)?;
    Ok(if start == GZIP_MAGIC { Box::new(MultiGzDecoder::new(input)) } else { Box::new(input) })
}

/// Whether these first bytes are of a file that [`read`] or [`unpacked`] knows.
pub fn is_known(start: &[u8]) -> bool {
    start.starts_with(&GZIP_MAGIC)
        || FileHeader::is_begun_by(start)
        || capture::is_start(start)
        || detail::is_start(start)
}

/// Gives everything in an unpacked file to `sink`, as far as the file goes.
pub fn read(input: impl Read + Send, accept: Accept<'_>, sink: Sink<'_>) -> Result<(), Failure> {
    let (start, input) = peek(input, 1 << 16)?;
    match (FileHeader::decode(&start), accept) {
        (Some(header), _) => em_file::read(&header, input, sink),
        (None, _) if has_converted_line_ends(&start) => Err(Failure::LineEnds),
        (None, Accept::Anything(senders)) if capture::is_start(&start) => {
            let is_authentic = |source: IpAddr, request: &Packet<'_>| {
                senders.is_none_or(|senders| {
                    let secret = senders.sender(source).map(|sender| sender.secret());
                    request.verify_request(secret.unwrap_or(STANDARD_SECRET)).is_ok()
                })
            };
            capture::read(input, &is_authentic, sink)
        }
        (None, Accept::Anything(_)) if detail::is_start(&start) => {
            detail::read(&start, input, sink)
        }
        _ if start.is_empty() => Err(Failure::Truncated("the file is empty".to_owned())),
        _ if start.len() < 72 && start.starts_with(&[0, 0, 0]) => {
            Err(Failure::Truncated("the file is truncated: it ends in its header".to_owned()))
        }
        (None, Accept::EventFiles) => {
            Err(Failure::Foreign("this is not an event-message file of the 2001 or the 1.5 format"))
        }
        (None, _) => Err(Failure::Foreign(
            "this is no event-message file, packet capture or FreeRADIUS detail file",
        )),
    }
}

/// Whether these first bytes are of an event-message file whose header ASCII mode has spoilt.
fn has_converted_line_ends(start: &[u8]) -> bool {
    let line_feeds = start.iter().filter(|byte| **byte == b'\n').count();
    let pairs = start.windows(2).filter(|pair| pair == b"\r\n").count();
    let header = start.get(..80).unwrap_or(start);
    line_feeds == pairs && header.contains(&b'\n') && RecordReader::is_converted_header(start)
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        error.downcast().unwrap_or_else(|error| {
            Self::Truncated(format!("the file cannot be read to its end: {error}"))
        })
    }
}

impl From<FileError> for Failure {
    fn from(error: FileError) -> Self {
        if error == FileError::LineEnds {
            Self::LineEnds
        } else {
            Self::Truncated(error.to_string())
        }
    }
}

/// The first bytes, and the whole input again. An error after the first byte is met again later,
/// so that what did arrive is used.
fn peek<R: Read>(mut input: R, length: u64) -> io::Result<(Vec<u8>, impl Read + use<R>)> {
    let mut start = Vec::new();
    let failure = input.by_ref().take(length).read_to_end(&mut start).err();
    match failure {
        Some(error) if start.is_empty() => Err(error),
        failure => Ok((start.clone(), Cursor::new(start).chain(Deferred(failure)).chain(input))),
    }
}

struct Deferred(Option<io::Error>);

impl Read for Deferred {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        self.0.take().map_or(Ok(0), Err)
    }
}
