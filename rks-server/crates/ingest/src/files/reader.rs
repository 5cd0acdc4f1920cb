//! Detects the format of a file, and runs the parser for that format.

use std::io::{self, Cursor, Read};
use std::net::IpAddr;

use config::Elements;
use em_codec::file::{FileHeader, RecordReader};
use em_codec::radius::{Packet, STANDARD_SECRET};
use flate2::read::MultiGzDecoder;

use super::item::{Failure, Sink};
use super::{capture, detail, em_file};

const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];

/// The formats that [`read`] accepts.
#[derive(Clone, Copy)]
pub enum Accept<'a> {
    EventFiles,
    /// Every format. If elements are given, each captured request must match the shared secret of
    /// its sender.
    Anything(Option<&'a Elements>),
}

/// Decompresses `input` if it is gzipped, and otherwise passes it through.
pub fn unpacked<'r>(input: impl Read + Send + 'r) -> io::Result<Box<dyn Read + Send + 'r>> {
    let (start, input) = peek(input, 2)?;
    Ok(if start == GZIP_MAGIC { Box::new(MultiGzDecoder::new(input)) } else { Box::new(input) })
}

/// Whether `start` is the beginning of a format that [`read`] or [`unpacked`] recognizes.
pub fn is_known(start: &[u8]) -> bool {
    start.starts_with(&GZIP_MAGIC)
        || FileHeader::is_begun_by(start)
        || capture::is_start(start)
        || detail::is_start(start)
}

/// Passes each item of an uncompressed file to `sink`. If the file is truncated, `sink` receives
/// the items before the truncation.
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

/// Whether `start` begins an event-message file whose header was corrupted by FTP's ASCII mode.
fn has_converted_line_ends(start: &[u8]) -> bool {
    let line_feeds = start.iter().filter(|byte| **byte == b'\n').count();
    let pairs = start.windows(2).filter(|pair| pair == b"\r\n").count();
    let header = start.get(..80).unwrap_or(start);
    line_feeds == pairs && header.contains(&b'\n') && RecordReader::is_converted_header(start)
}

/// Returns up to `length` leading bytes, and a reader of the whole input. A read error after the
/// first byte is deferred until that reader reaches it, so that the bytes before it are used.
fn peek<R: Read>(mut input: R, length: u64) -> io::Result<(Vec<u8>, impl Read + use<R>)> {
    let mut start = Vec::new();
    let failure = input.by_ref().take(length).read_to_end(&mut start).err();
    match failure {
        Some(error) if start.is_empty() => Err(error),
        failure => {
            Ok((start.clone(), Cursor::new(start).chain(DeferredError(failure)).chain(input)))
        }
    }
}

struct DeferredError(Option<io::Error>);

impl Read for DeferredError {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        self.0.take().map_or(Ok(0), Err)
    }
}
