//! Passwords, shared secrets and tokens.

use std::fmt;

use serde::{Deserialize, Deserializer, de};

/// Text that must never reach a log or an error message.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(String);

impl Secret {
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl From<String> for Secret {
    fn from(text: String) -> Self {
        Self(text)
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(secret)")
    }
}

impl<'de> Deserialize<'de> for Secret {
    /// Replaces serde's error for a wrong type, which would quote the value.
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer).ok().filter(|text| !text.is_empty());
        text.map(Self)
            .ok_or_else(|| de::Error::custom("this value must be text in quotes, and not empty"))
    }
}
