//! The syntax of a rules file. Names keep their position in the text, so that an error can give its
//! line.

use std::collections::BTreeMap;

use em_codec::{Edition, Format};
use serde::Deserialize;
use toml::Spanned;

use crate::cdr::{BillTo, Configuration, Direction};
use crate::numbering::Country;
use crate::numbering::jurisdiction::Jurisdiction;
use crate::numbering::number::NumberType;
use crate::timers::TimerSettings;
use crate::toml_file::List;

pub(super) type Names = Spanned<List<String>>;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct File {
    pub version: Option<String>,
    /// False disables all the built-in rules, but keeps their timers.
    pub builtin: Option<bool>,
    /// Built-in rules to leave out, as `section.name`.
    #[serde(default)]
    pub disable: Vec<Spanned<String>>,
    #[serde(default)]
    pub timers: TimerSettings,
    #[serde(default)]
    pub event: Vec<Event>,
    #[serde(default)]
    pub attribute: Vec<Attribute>,
    #[serde(default)]
    pub kind: Vec<Kind>,
    #[serde(default)]
    pub announcement: Vec<Plain>,
    #[serde(default)]
    pub category: Vec<Plain>,
    #[serde(default)]
    pub billable: Vec<Billable>,
    #[serde(default)]
    pub require: Vec<Require>,
    #[serde(default)]
    pub field: Vec<Field>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Event {
    pub name: Spanned<String>,
    pub number: Spanned<u16>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Attribute {
    pub name: Spanned<String>,
    pub number: Spanned<u32>,
    pub format: FormatName,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum FormatName {
    Text,
    Unsigned,
    Signed,
    Address,
    Bcid,
    Bytes,
}

impl From<FormatName> for Format {
    fn from(name: FormatName) -> Self {
        match name {
            FormatName::Text => Self::Text,
            FormatName::Unsigned => Self::Unsigned(4),
            FormatName::Signed => Self::Signed,
            FormatName::Address => Self::Address,
            FormatName::Bcid => Self::Bcid,
            FormatName::Bytes => Self::Bytes,
        }
    }
}

/// Declares a section whose entries have a name and the two conditions.
macro_rules! conditional {
    ($name:ident { $($(#[$meta:meta])* $field:ident: $type:ty),* $(,)? }) => {
        #[derive(Debug, Deserialize)]
        #[serde(deny_unknown_fields)]
        pub(super) struct $name {
            pub name: Spanned<String>,
            pub when: Option<Condition>,
            pub unless: Option<Condition>,
            $($(#[$meta])* pub $field: $type,)*
        }
    };
}

conditional!(Plain {});
conditional!(Kind {
    #[serde(default)]
    timers: TimerSettings,
});
conditional!(Billable { billable: bool, bill_to: Option<Spanned<BillTo>> });
conditional!(Require {
    events: Option<Names>,
    count: Option<Spanned<usize>>,
    pair: Option<Names>,
    optional_start: Option<bool>,
    flows: Option<FlowState>,
});

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum FlowState {
    Opened,
    Released,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Field {
    pub name: Spanned<String>,
    pub attribute: Spanned<String>,
    pub events: Option<Names>,
    /// One member of a structured value, such as `number` of a trunk group.
    pub part: Option<String>,
    #[serde(default)]
    pub pick: Pick,
}

#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Pick {
    #[default]
    First,
    Last,
    All,
    Sum,
    Count,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Condition {
    pub has: Option<Names>,
    pub lacks: Option<Names>,
    pub edition: Option<List<Edition>>,
    pub element_type: Option<Names>,
    pub element_id: Option<Names>,
    pub configuration: Option<List<Configuration>>,
    pub direction: Option<List<Direction>>,
    pub answered: Option<bool>,
    pub committed: Option<bool>,
    pub cause: Option<List<u32>>,
    pub kind: Option<Names>,
    pub category: Option<Names>,
    pub service: Option<List<String>>,
    pub query_type: Option<Names>,
    pub calling_number: Option<Names>,
    pub calling_prefix: Option<Names>,
    pub called_number: Option<Names>,
    pub called_prefix: Option<Names>,
    pub called_country: Option<List<Country>>,
    pub called_type: Option<List<NumberType>>,
    pub jurisdiction: Option<List<Jurisdiction>>,
    pub international: Option<bool>,
    pub authorized: Option<bool>,
    pub impossible_duration: Option<Spanned<bool>>,
    pub routing_number: Option<Names>,
    pub routing_prefix: Option<Names>,
    pub trunk_group: Option<List<String>>,
    #[serde(default)]
    pub attribute: BTreeMap<String, Names>,
}
