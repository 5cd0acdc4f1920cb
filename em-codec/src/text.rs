//! Text fields. The standard specifies right-justified ASCII, but senders may write any bytes.

use std::borrow::Cow;
use std::fmt::Write;

/// Makes any bytes safe to store and show. Control characters and bytes that are not UTF-8
/// become `\xNN`; everything else is unchanged.
pub fn escape(bytes: &[u8]) -> Cow<'_, str> {
    if let Ok(text) = str::from_utf8(bytes)
        && (bytes.iter().all(is_printable) || !text.contains(char::is_control))
    {
        return Cow::Borrowed(text);
    }
    Cow::Owned(with_escapes(bytes))
}

#[cold]
fn with_escapes(bytes: &[u8]) -> String {
    let mut text = String::new();
    let write_hex = |text: &mut String, bytes: &[u8]| {
        for byte in bytes {
            let _ = write!(text, "\\x{byte:02x}");
        }
    };
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            if character.is_control() {
                write_hex(&mut text, character.encode_utf8(&mut [0; 4]).as_bytes());
            } else {
                text.push(character);
            }
        }
        write_hex(&mut text, chunk.invalid());
    }
    text
}

/// The inverse of [`escape`].
pub(crate) fn unescape(text: &str) -> Vec<u8> {
    let mut pieces = text.split("\\x");
    let mut bytes = pieces.next().unwrap_or_default().as_bytes().to_vec();
    for piece in pieces {
        let escaped = piece.split_at_checked(2).and_then(|(digits, rest)| {
            let byte = hex::decode(digits).ok().filter(|byte| !byte.iter().all(is_printable))?;
            (!digits.contains(char::is_uppercase)).then_some((byte, rest))
        });
        let (start, rest) = escaped.unwrap_or_else(|| (b"\\x".to_vec(), piece));
        bytes.extend(start.into_iter().chain(rest.bytes()));
    }
    bytes
}

/// Removes padding. Equipment pads with spaces or NULs, on either side.
pub(crate) fn trim(mut bytes: &[u8]) -> &[u8] {
    // A telephone number has about ten spaces before it.
    while let Some(rest) = bytes.strip_prefix(b"    ") {
        bytes = rest;
    }
    while let [b' ' | 0, rest @ ..] = bytes {
        bytes = rest;
    }
    while let [rest @ .., b' ' | 0] = bytes {
        bytes = rest;
    }
    bytes
}

pub(crate) fn unpad(bytes: &[u8]) -> Cow<'_, str> {
    escape(trim(bytes))
}

/// Right-justifies `text`. Text longer than `width` is written whole, so no digit is lost.
pub(crate) fn pad(text: &[u8], width: usize, out: &mut Vec<u8>) {
    out.extend(std::iter::repeat_n(b' ', width.saturating_sub(text.len())));
    out.extend_from_slice(text);
}

/// Whether the only padding is spaces on the left.
pub(crate) fn is_right_justified(bytes: &[u8]) -> bool {
    bytes.iter().take_while(|byte| **byte == b' ').count() + trim(bytes).len() == bytes.len()
}

pub(crate) fn is_printable(byte: &u8) -> bool {
    matches!(byte, b' '..=b'~')
}

/// Implements `Debug` and `Serialize` through a type's `Display`.
macro_rules! shown_as_text {
    ($type:ty) => {
        impl std::fmt::Debug for $type {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                std::fmt::Display::fmt(self, f)
            }
        }

        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }
    };
}
pub(crate) use shown_as_text;

/// Implements `Deserialize` for a type that is shown as text. `$read` takes that text.
macro_rules! read_from_text {
    ($type:ty, $read:expr) => {
        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                $read(&String::deserialize(deserializer)?).map_err(serde::de::Error::custom)
            }
        }
    };
}
pub(crate) use read_from_text;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_unsafe_bytes_are_escaped() {
        assert_eq!(escape(b"55\x0050\xff1\n"), r"55\x0050\xff1\x0a");
        assert_eq!(escape("Zoë \"'; --".as_bytes()), "Zoë \"'; --");
        assert_eq!(escape("\u{9b}2J".as_bytes()), r"\xc2\x9b2J");
    }

    #[test]
    fn padding_of_either_kind_goes_from_both_ends() {
        assert_eq!(unpad(b"   2222\0"), "2222");
        assert_eq!(unpad(b"\0\0 \0"), "");
        assert!(is_right_justified(b"   2222"));
        assert!(is_right_justified(b"    "));
        assert!(!is_right_justified(b"2222   "));
        assert!(!is_right_justified(b"\0 2222"));
    }
}
