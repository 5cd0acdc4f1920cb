//! Loads a set of [`Rules`], and evaluates each section against the facts of a call.

use std::sync::Arc;

use sha2::{Digest, Sha256};

use super::compile::Compiler;
use super::condition::Facts;
use super::dictionary::Dictionary;
use super::file::File;
use super::sections::{Field, Kind, Rule, Sections};
use crate::cdr::{BillTo, Configuration, Flow};
use crate::timeline::Timed;
use crate::timers::{TimerSettings, Timers};
use crate::toml_file::{self, Mistake};

/// The rules in force.
#[derive(Clone, Debug)]
pub struct Rules {
    version: Arc<str>,
    timers: Timers,
    dictionary: Dictionary,
    sections: Sections,
    is_empty: bool,
}

/// Who pays for a billable call, unless a rule says otherwise.
pub(crate) fn usual_payer(category: Option<&str>, configuration: Option<Configuration>) -> BillTo {
    match (category, configuration) {
        (Some("freephone"), _) => BillTo::CalledParty,
        (_, Some(Configuration::OffNetToOnNet)) => BillTo::Carrier,
        _ => BillTo::Subscriber,
    }
}

impl Rules {
    /// The text of the built-in rules.
    pub const BUILTIN: &'static str = include_str!("builtin.toml");

    /// The built-in rules alone.
    pub fn builtin() -> Self {
        Self::compile(Self::BUILTIN, "builtin", Timers::default(), Sections::default())
            .expect("the built-in rules are part of this crate, and tested")
    }

    /// An operator's rules, ahead of the built-in ones.
    pub fn parse(text: &str) -> Result<Self, Mistake> {
        let builtin = Self::builtin();
        Self::compile(text, "custom", builtin.timers, builtin.sections)
    }

    /// Overrides some of the timers.
    #[must_use]
    pub fn with_timers(self, settings: &TimerSettings) -> Self {
        Self { timers: self.timers.with(settings), ..self }
    }

    /// What records carry as `rules_version`: the file's `version`, or else a hash of the rules.
    pub fn version(&self) -> &str {
        &self.version
    }

    /// Whether the operator's file has no settings, which suggests that it was truncated by
    /// mistake.
    pub fn is_empty_file(&self) -> bool {
        self.is_empty
    }

    /// The timers, for kinds that set none of their own.
    pub fn timers(&self) -> Timers {
        self.timers
    }

    /// The names of event types and attributes.
    pub fn dictionary(&self) -> &Dictionary {
        &self.dictionary
    }

    /// The names of the fields that the rules add under `extra`.
    pub fn field_names(&self) -> impl Iterator<Item = &str> {
        self.sections.fields.iter().map(|field| field.name.as_str())
    }

    fn compile(
        text: &str,
        label: &str,
        timers: Timers,
        mut base: Sections,
    ) -> Result<Self, Mistake> {
        let file: File = toml_file::parse(text)?;
        if file.builtin == Some(false) {
            base = Sections::default();
        }
        let compiler = Compiler::new(text, &file, &base)?;
        for name in &file.disable {
            if !base.remove(name.get_ref()) {
                let message = format!(
                    "no built-in rule is called \"{name}\"; write section.name, as in \"category.short_code\""
                );
                return Err(compiler.mistake(name, message));
            }
        }
        let mut sections = compiler.sections(&file)?;
        sections.append(base);

        let hash = Sha256::new()
            .chain_update(Self::BUILTIN)
            .chain_update(text.replace('\r', ""))
            .finalize();
        let version =
            file.version.unwrap_or_else(|| format!("{label}-{}", hex::encode(&hash[..4])));
        let version = em_codec::escape(version.as_bytes()).into();
        Ok(Self {
            version,
            timers: timers.with(&file.timers),
            dictionary: compiler.dictionary,
            sections,
            is_empty: toml_file::parse::<toml::Table>(text)?.is_empty(),
        })
    }

    pub(crate) fn version_shared(&self) -> Arc<str> {
        self.version.clone()
    }

    pub(crate) fn is_announcement(&self, facts: &Facts<'_>) -> bool {
        self.first(&self.sections.announcements, facts).is_some()
    }

    pub(crate) fn kind(&self, facts: &Facts<'_>) -> Option<&Kind> {
        self.first(&self.sections.kinds, facts).map(|rule| &rule.then)
    }

    pub(crate) fn category(&self, facts: &Facts<'_>) -> Option<&str> {
        self.first(&self.sections.categories, facts).map(|rule| rule.name.as_str())
    }

    /// Who pays, if the call is billable.
    pub(crate) fn bill_to(&self, facts: &Facts<'_>) -> Option<BillTo> {
        let billing = &self.first(&self.sections.billing, facts)?.then;
        let usual = || usual_payer(facts.category, facts.configuration);
        billing.billable.then(|| billing.bill_to.unwrap_or_else(usual))
    }

    /// The names of the required events that have not arrived.
    pub(crate) fn missing(&self, facts: &Facts<'_>, flows: &[Flow]) -> Vec<String> {
        let mut missing = Vec::new();
        let requirements = self.sections.requirements.iter();
        for rule in requirements.filter(|rule| rule.guard.applies(facts, &self.dictionary)) {
            rule.then.check(facts.events, flows, |lacking| {
                let name = self.dictionary.name_in(lacking, facts.edition);
                if !missing.iter().any(|listed| *listed == name) {
                    missing.push(name.into_owned());
                }
            });
        }
        missing
    }

    /// Evaluates the operator's extra fields. A field that `events` lack is taken from `fallback`.
    pub(crate) fn extra_fields(
        &self,
        events: &[Timed<'_>],
        fallback: &[Timed<'_>],
    ) -> serde_json::Map<String, serde_json::Value> {
        let entry = |field: &Field| match field.value(events, &self.dictionary) {
            serde_json::Value::Null => {
                (field.name.clone(), field.value(fallback, &self.dictionary))
            }
            own => (field.name.clone(), own),
        };
        self.sections.fields.iter().map(entry).collect()
    }

    fn first<'a, T>(&self, rules: &'a [Rule<T>], facts: &Facts<'_>) -> Option<&'a Rule<T>> {
        rules.iter().find(|rule| rule.guard.applies(facts, &self.dictionary))
    }
}
