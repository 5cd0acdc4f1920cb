//! The `[retention]` and `[archive]` sections.

use std::path::PathBuf;

use correlator::Period;
use correlator::toml_file::Mistake;
use serde::Deserialize;
use toml::Spanned;

/// The minimum retention period (TS 101 909-10 clause 8.4.7).
const WEEK: Period = Period::from_seconds(7 * 86_400);

/// Nothing is purged unless one of these periods is set.
#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Retention {
    events: Option<Spanned<Period>>,
    cdrs: Option<Spanned<Period>>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Archive {
    pub folder: Option<PathBuf>,
    pub every: Option<Spanned<Period>>,
}

impl Retention {
    /// How long the journal is kept: at most as long as the CDRs that were made from it.
    pub fn events(&self) -> Option<Period> {
        self.events.as_ref().map(|period| *period.get_ref()).or(self.cdrs())
    }

    pub fn cdrs(&self) -> Option<Period> {
        self.cdrs.as_ref().map(|period| *period.get_ref())
    }

    pub(crate) fn check(&self, archive: &Archive, text: &str) -> Result<(), Mistake> {
        let too_short = [&self.events, &self.cdrs]
            .into_iter()
            .flatten()
            .find(|period| *period.get_ref() < WEEK);
        let cdrs_expire_first =
            self.cdrs.as_ref().filter(|cdrs| Some(*cdrs.get_ref()) < self.events());
        let lacks_folder = archive.every.as_ref().filter(|_| archive.folder.is_none());
        let (period, message) = match (too_short, cdrs_expire_first, lacks_folder) {
            (Some(period), ..) => (period, "the standard requires at least \"7d\""),
            (_, Some(period), _) => (period, "`cdrs` cannot be shorter than `events`"),
            (.., Some(period)) => (period, "`every` needs a `folder`"),
            _ => return Ok(()),
        };
        Err(Mistake::at(text, period.span(), message))
    }
}
