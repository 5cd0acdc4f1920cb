//! `[fraud]`: the fraud rules, and the webhook that receives their alerts.

use std::path::{Path, PathBuf};

use anyhow::Result;
use correlator::Period;
use correlator::fraud::{Rule, Watch};
use correlator::toml_file::Mistake;
use serde::Deserialize;
use toml::Spanned;
use ureq::http::Uri;

use crate::secret::Secret;
use crate::text::{beside, in_file};
use crate::trust::Trust;

/// An element sends no events in the middle of a call, and few real calls last longer than this.
const SILENT_AFTER: Period = Period::from_seconds(4 * 3600);

pub struct Fraud {
    /// The set of fraud rules.
    pub watch: Watch,
    pub webhook: Option<Webhook>,
}

#[derive(Clone)]
pub struct Webhook {
    /// The URL may contain a credential, so it is never logged.
    pub url: Secret,
    pub secret: Secret,
    pub trust: Trust,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Section {
    silent_after: Option<Period>,
    rule: Vec<Spanned<Rule>>,
    webhook: Option<WebhookSection>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct WebhookSection {
    url: Spanned<Secret>,
    secret: Secret,
    ca_file: Option<PathBuf>,
}

impl Section {
    pub fn load(self, path: &Path, text: &str) -> Result<Fraud> {
        let mistake = |span, message: String| in_file(path)(Mistake::at(text, span, message));
        let mut rules: Vec<Rule> = Vec::new();
        for rule in self.rule {
            let name = rule.get_ref().name();
            if rules.iter().any(|earlier| earlier.name() == name) {
                return Err(mistake(rule.span(), format!("two fraud rules are named {name:?}")));
            }
            rules.push(rule.into_inner());
        }
        let webhook = self.webhook.map(|WebhookSection { url, secret, ca_file }| {
            let is_http = |uri: Uri| matches!(uri.scheme_str(), Some("http" | "https"));
            if !url.get_ref().expose().parse().is_ok_and(is_http) {
                return Err(mistake(
                    url.span(),
                    "the URL must start with http:// or https://".into(),
                ));
            }
            let trust = Trust::load(ca_file.map(|file| beside(path, &file)).as_deref())?;
            Ok(Webhook { url: url.into_inner(), secret, trust })
        });
        Ok(Fraud {
            watch: Watch::new(rules, self.silent_after.unwrap_or(SILENT_AFTER)),
            webhook: webhook.transpose()?,
        })
    }
}
