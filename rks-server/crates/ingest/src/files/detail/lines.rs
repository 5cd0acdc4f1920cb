//! Reads the lines of a text of any size, in UTF-8 or UTF-16, with LF, CRLF or CR line ends.

use std::io::{self, BufRead, BufReader, Read};

use super::syntax;
use crate::files::item::Span;

/// FreeRADIUS 4 may write a whole packet of 4,096 bytes on one line, with four characters a byte.
const MAX_LINE: usize = 1 << 16;

/// Room for a name and a value of 253 bytes, with two characters a byte.
const MAX_OPEN_STRING: usize = 1024;

/// One line of the file, or several lines if a quoted string spans them.
pub(super) struct Line {
    /// The text without its final line end, truncated to `MAX_LINE` bytes.
    pub text: Vec<u8>,
    pub span: Span,
    pub is_too_long: bool,
    /// False if the file ends before this line does.
    pub is_ended: bool,
}

pub(super) struct Lines<'r> {
    input: BufReader<Box<dyn Read + 'r>>,
    count: u64,
    /// The number of empty lines still to return, from a run of CRs that was already consumed.
    pending_empty_lines: u64,
}

impl<'r> Lines<'r> {
    /// `start` is a copy of the first bytes of `input`, and shows the encoding.
    pub fn new(start: &[u8], input: impl Read + 'r) -> Self {
        let utf16 = |input, unit| Utf16 { input: BufReader::new(input), unit, ready: Vec::new() };
        let input: Box<dyn Read + 'r> = match start {
            [0xff, 0xfe, ..] | [1..=0xff, 0, 1..=0xff, 0, ..] => {
                Box::new(utf16(input, u16::from_le_bytes as fn([u8; 2]) -> u16))
            }
            [0xfe, 0xff, ..] | [0, 1..=0xff, 0, 1..=0xff, ..] => {
                Box::new(utf16(input, u16::from_be_bytes))
            }
            _ => Box::new(input),
        };
        Self { input: BufReader::new(input), count: 0, pending_empty_lines: 0 }
    }

    pub fn read(&mut self) -> io::Result<Option<Line>> {
        let span = Span { first: self.count + 1, count: 0 };
        let mut line = Line { text: Vec::new(), span, is_too_long: false, is_ended: false };
        let mut end = self.append(&mut line)?;
        if end.is_empty() && line.text.is_empty() {
            return Ok(None);
        }
        // In concatenated files, each part may start with a byte-order mark.
        if line.text.starts_with("\u{feff}".as_bytes()) {
            line.text.drain(..3);
        }
        // A tab starts the next attribute, which must not become part of an unterminated string.
        while line.text.len() < MAX_OPEN_STRING
            && syntax::has_open_string(&line.text)
            && self.peek()?.is_some_and(|byte| byte != b'\t')
        {
            line.text.extend(end);
            end = self.append(&mut line)?;
        }
        self.count += line.span.count;
        line.is_ended = !end.is_empty();
        Ok(Some(line))
    }

    /// Adds one line of the file to `line`, and returns its line end.
    fn append(&mut self, line: &mut Line) -> io::Result<&'static [u8]> {
        line.span.count += 1;
        if self.pending_empty_lines > 0 {
            self.pending_empty_lines -= 1;
            return Ok(b"\r");
        }
        loop {
            let buffer = self.input.fill_buf()?;
            let length = buffer.iter().take_while(|byte| !matches!(byte, b'\r' | b'\n')).count();
            if length == 0 {
                return self.line_end();
            }
            let room = MAX_LINE - line.text.len();
            line.is_too_long |= length > room;
            line.text.extend(buffer.iter().take(length.min(room)));
            self.input.consume(length);
        }
    }

    /// Consumes a line end. Several CRs before an LF count as one line end, since repeated
    /// conversion to CRLF produces them.
    fn line_end(&mut self) -> io::Result<&'static [u8]> {
        let mut returns = 0;
        while self.peek()? == Some(b'\r') {
            self.input.consume(1);
            returns += 1;
        }
        if self.peek()? == Some(b'\n') {
            self.input.consume(1);
            return Ok(if returns > 0 { b"\r\n" } else { b"\n" });
        }
        self.pending_empty_lines = u64::saturating_sub(returns, 1);
        Ok(if returns > 0 { b"\r" } else { b"" })
    }

    fn peek(&mut self) -> io::Result<Option<u8>> {
        Ok(self.input.fill_buf()?.first().copied())
    }
}

/// Reads UTF-16 as UTF-8.
struct Utf16<R> {
    input: BufReader<R>,
    unit: fn([u8; 2]) -> u16,
    ready: Vec<u8>,
}

impl<R: Read> Utf16<R> {
    fn next_unit(&mut self) -> io::Result<Option<u16>> {
        if self.input.fill_buf()?.is_empty() {
            return Ok(None);
        }
        let mut pair = [0; 2];
        self.input.read_exact(&mut pair)?;
        Ok(Some((self.unit)(pair)))
    }
}

impl<R: Read> Read for Utf16<R> {
    /// Returns one character at a time, so that an error loses nothing that came before it.
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.ready.is_empty() {
            let first = self.next_unit()?;
            let second =
                if matches!(first, Some(0xd800..0xdc00)) { self.next_unit()? } else { None };
            for character in char::decode_utf16(first.into_iter().chain(second)) {
                let character = character.unwrap_or(char::REPLACEMENT_CHARACTER);
                self.ready.extend(character.encode_utf8(&mut [0; 4]).as_bytes());
            }
        }
        let count = self.ready.as_slice().read(buffer)?;
        self.ready.drain(..count);
        Ok(count)
    }
}
