//! The three things that can become of a packet or a line.

use std::borrow::Cow;

#[derive(Clone, Debug, PartialEq)]
pub enum Class {
    /// It held event messages, or a part of one.
    Read,
    /// It is known to hold none. The text names its kind, in the plural.
    NotOurs(&'static str),
    /// It may hold some, and cannot be used. The text never quotes the input, which could be
    /// interception data.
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
    /// The number of the first, from 1.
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
