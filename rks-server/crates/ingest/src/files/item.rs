//! The output that the parsers of all formats have in common: items, or a failure.

use std::borrow::Cow;
use std::io;
use std::net::IpAddr;

use config::Size;
use em_codec::Framing;
use em_codec::file::{FileError, FileHeader};

/// One piece of a parser's output.
pub enum Item<'a> {
    /// Always the first item: the name of the format, and the header of an event-message file.
    Start(&'static str, Option<&'a FileHeader>),
    /// The attributes of one or more events, and the source address of their request, if known.
    Events(Framing, &'a [u8], Option<IpAddr>),
    /// Bytes of an event-message file that do not form a valid record.
    Damage(&'a [u8]),
    /// Each packet of a capture and each line of a `detail` file is counted in exactly one such
    /// item.
    Counted(Class, Span),
}

/// The callback that receives a parser's items. An error from it stops the parser.
pub type Sink<'s> = &'s mut dyn FnMut(Item<'_>) -> anyhow::Result<()>;

/// Why a file was not read to its end.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// The file is not in an accepted format.
    #[error("{0}")]
    Foreign(&'static str),
    #[error("{0}")]
    Truncated(String),
    /// The file was corrupted by the conversion of line ends.
    #[error("{}", FileError::LineEnds)]
    LineEnds,
    #[error("the file is larger than the limit of {0}")]
    Oversized(Size),
    /// The [`Sink`] returned an error.
    #[error(transparent)]
    Sink(#[from] anyhow::Error),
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

/// The classification of a captured packet, or of a line of a `detail` file.
#[derive(Clone, Debug, PartialEq)]
pub enum Class {
    /// The input held event messages, or a part of an event message.
    Read,
    /// The input is known to hold no event message. The text names its kind, in the plural.
    NotOurs(&'static str),
    /// The input may hold event messages, but cannot be used. The text never quotes the input,
    /// which could be interception data.
    NotUnderstood(Cow<'static, str>),
}

impl Class {
    pub fn not_understood(reason: impl Into<Cow<'static, str>>) -> Self {
        Self::NotUnderstood(reason.into())
    }
}

/// Some packets or lines of a file, which need not be adjacent.
#[derive(Clone, Copy, Debug)]
pub struct Span {
    /// The number of the first packet or line, counted from 1.
    pub first: u64,
    pub count: u64,
}

impl Span {
    pub fn one(number: u64) -> Self {
        Self { first: number, count: 1 }
    }

    pub fn extend(&mut self, other: Self) {
        *self = Self { first: self.first.min(other.first), count: self.count + other.count };
    }
}
