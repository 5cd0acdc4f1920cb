//! Values that several parts of `[pam]` use.

use std::time::Duration;

use correlator::Period;
use correlator::toml_file::Mistake;
use serde::Deserialize;
use toml::Spanned;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Transport {
    #[default]
    Tcp,
    Sctp,
}

pub(super) fn domain_name(name: &Spanned<String>, text: &str) -> Result<String, Mistake> {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || ".-_".contains(c);
    if (1..=255).contains(&name.get_ref().len()) && name.get_ref().chars().all(is_allowed) {
        return Ok(name.get_ref().clone());
    }
    Err(Mistake::at(
        text,
        name.span(),
        "this value must be a domain name, such as \"pam.example.net\"",
    ))
}

pub(super) fn duration(
    period: &Option<Spanned<Period>>,
    text: &str,
) -> Result<Option<Duration>, Mistake> {
    let Some(period) = period else { return Ok(None) };
    if !(10..=3_600_000).contains(&period.get_ref().ms()) {
        return Err(Mistake::at(text, period.span(), "this value must be from 10ms to 1h"));
    }
    Ok(Some((*period.get_ref()).into()))
}

/// COPS has two bytes for a timer.
pub(super) fn seconds(
    period: &Option<Spanned<Period>>,
    text: &str,
) -> Result<Option<u16>, Mistake> {
    let Some(period) = period else { return Ok(None) };
    let ms = period.get_ref().ms();
    match u16::try_from(ms / 1000) {
        Ok(seconds) if ms % 1000 == 0 => Ok(Some(seconds)),
        _ => {
            Err(Mistake::at(text, period.span(), "this value must be in whole seconds, up to 18h"))
        }
    }
}
