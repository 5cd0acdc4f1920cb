//! Names that users choose.

use std::fmt;
use std::str::FromStr;

use correlator::toml_file::parsed;
use serde::{Deserialize, Deserializer, Serialize};
use utoipa::ToSchema;

/// The name of a token, a consumer or an export profile. It is safe in a path, a URL and a log.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, ToSchema)]
#[schema(pattern = "^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$")]
pub struct Name(String);

impl Name {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for Name {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_valid = text.len() <= 64
            && text.starts_with(|c: char| c.is_ascii_alphanumeric())
            && text.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c));
        is_valid.then(|| Self(text.to_owned())).ok_or(
            "a name must have at most 64 ASCII letters, digits, `.`, `_` and `-`, \
             and start with a letter or a digit",
        )
    }
}

impl<'de> Deserialize<'de> for Name {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        parsed(deserializer, "a name in quotes")
    }
}
