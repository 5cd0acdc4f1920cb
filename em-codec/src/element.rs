//! The Element_Type and Element_ID fields, which identify the sender of an event message.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use crate::error::ParseError;
use crate::text::{self, shown_as_text};

/// The role of a network element.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ElementType(pub u16);

impl ElementType {
    /// Call management server.
    pub const CMS: Self = Self(1);
    /// Cable modem termination system, which the 2001 text calls an access node.
    pub const CMTS: Self = Self(2);
    /// Media gateway controller.
    pub const MGC: Self = Self(3);
    /// Multimedia policy server.
    pub const POLICY_SERVER: Self = Self(4);

    const NAMES: [(Self, &str); 4] = [
        (Self::CMS, "cms"),
        (Self::CMTS, "cmts"),
        (Self::MGC, "mgc"),
        (Self::POLICY_SERVER, "policy_server"),
    ];
}

impl fmt::Display for ElementType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match Self::NAMES.iter().find(|(known, _)| known == self) {
            Some((_, name)) => f.pad(name),
            None => write!(f, "type_{}", self.0),
        }
    }
}

shown_as_text!(ElementType);
text::read_from_text!(ElementType, str::parse);

impl FromStr for ElementType {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let named = Self::NAMES.iter().find(|(_, name)| *name == text).map(|(known, _)| *known);
        named.or_else(|| text.strip_prefix("type_")?.parse().ok().map(Self)).ok_or_else(|| {
            ParseError::new(text.as_bytes(), "one of cms, cmts, mgc and policy_server")
        })
    }
}

/// The 8-byte name of a network element, with its padding as sent.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ElementId(pub(crate) [u8; 8]);

impl ElementId {
    /// Keeps the bytes as they are.
    pub fn from_bytes(bytes: [u8; 8]) -> Self {
        Self(bytes)
    }

    /// The bytes as sent.
    pub fn to_bytes(self) -> [u8; 8] {
        self.0
    }

    /// The ID, padded as the standard specifies. Compare normalized IDs to ignore padding.
    #[inline]
    pub fn normalized(self) -> Self {
        let is_standard = self.0[7] != b' ' && self.0.iter().all(|byte| *byte != 0);
        if is_standard { self } else { Self::right_justify(text::trim(&self.0)) }
    }

    /// The ID as a person would type it: normalized, and without the leading zeros that some
    /// elements pad with.
    pub fn as_typed(self) -> Self {
        let Self(mut bytes) = self.normalized();
        let padding = bytes.iter_mut().take(7).take_while(|byte| matches!(byte, b' ' | b'0'));
        padding.for_each(|byte| *byte = b' ');
        Self(bytes)
    }

    /// The name without padding, escaped.
    pub fn text(&self) -> Cow<'_, str> {
        text::unpad(&self.0)
    }

    /// Parses the output of `Display`. Unlike an ID that a person types, that output may be blank
    /// or contain escapes.
    fn from_shown(shown: &str) -> Result<Self, ParseError> {
        let name = if shown.len() <= 8 { shown.into() } else { text::unescape(shown) };
        let fits = (name.len() <= 8).then(|| Self::right_justify(&name));
        fits.ok_or_else(|| ParseError::new(&name, "an Element_ID, which has up to 8 bytes"))
    }

    fn right_justify(name: &[u8]) -> Self {
        let mut bytes = [b' '; 8];
        bytes.iter_mut().rev().zip(name.iter().rev()).for_each(|(slot, byte)| *slot = *byte);
        Self(bytes)
    }
}

impl fmt::Display for ElementId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.text())
    }
}

shown_as_text!(ElementId);
text::read_from_text!(ElementId, ElementId::from_shown);

impl FromStr for ElementId {
    type Err = ParseError;

    fn from_str(name: &str) -> Result<Self, ParseError> {
        match text::trim(name.as_bytes()) {
            trimmed if (1..=8).contains(&trimmed.len()) => Ok(Self::right_justify(trimmed)),
            _ => {
                Err(ParseError::new(name.as_bytes(), "an Element_ID, which has 1 to 8 characters"))
            }
        }
    }
}
