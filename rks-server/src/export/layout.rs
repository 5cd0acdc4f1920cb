//! From a record to the cells of a row, whatever the file's format.

use std::borrow::Cow;
use std::num::NonZeroU16;

use anyhow::Result;
use correlator::Time;
use jiff::ZonedDateTime;
use jiff::fmt::strtime;
use jiff::fmt::temporal::DateTimeParser;
use jiff::tz::TimeZone;
use serde::Deserialize;
use serde_json::Value;

use super::Rounding;
use super::mask::mask_numbers;
use crate::record_csv;

/// The one column that is no field of the record.
pub const ROUNDED: &str = "rounded_duration_s";

/// The fields within objects, other than `extra`'s.
const INNER: [&str; 5] = [
    "trunk_group.type",
    "trunk_group.number",
    "termination_cause.source",
    "termination_cause.code",
    "termination_cause.name",
];

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Format {
    #[default]
    Csv,
    Fixed,
    Ndjson,
    Parquet,
    Xlsx,
}

impl Format {
    pub fn extension(self) -> &'static str {
        match self {
            Self::Csv => "csv",
            Self::Fixed => "txt",
            Self::Ndjson => "ndjson",
            Self::Parquet => "parquet",
            Self::Xlsx => "xlsx",
        }
    }
}

pub struct Layout {
    pub format: Format,
    pub columns: Vec<Column>,
    pub heading: bool,
    pub zone: Option<Zone>,
    pub date_format: Option<String>,
    pub separator: u8,
    pub rounding: Option<Rounding>,
    /// How many of a number's last digits to hide.
    pub mask: usize,
}

pub enum Zone {
    Named(TimeZone),
    /// Each record's own `utc_offset`.
    Element,
}

/// JSON's types serve: a time is text, or milliseconds where [`Layout::kind`] says so.
pub(super) type Cell = Value;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Integer,
    Boolean,
    /// Milliseconds since 1970.
    Instant,
    Text,
}

impl Layout {
    pub(super) fn kind(&self, column: &Column) -> Kind {
        match column.field.as_str() {
            "revision"
            | "position"
            | "replaces"
            | "duration_delta_ms"
            | "duration_ms"
            | ROUNDED
            | "event_count"
            | "priority"
            | "reservation_priority"
            | "trunk_group.type"
            | "termination_cause.source"
            | "termination_cause.code" => Kind::Integer,
            "billing_changed" | "billable" | "answered" => Kind::Boolean,
            _ if column.is_time() && self.format == Format::Parquet && !self.is_local() => {
                Kind::Instant
            }
            _ => Kind::Text,
        }
    }

    pub(super) fn cells(&self, mut record: Value) -> Result<Vec<Cell>> {
        if self.mask > 0 {
            mask_numbers(&mut record, self.mask);
        }
        if let Some(rounding) = self.rounding {
            record[ROUNDED] = record["duration_ms"].as_i64().map(|ms| rounding.seconds(ms)).into();
        }
        let zone = match &self.zone {
            None => TimeZone::UTC,
            Some(Zone::Named(zone)) => zone.clone(),
            Some(Zone::Element) => {
                let offset = record["utc_offset"].as_str().unwrap_or_default();
                DateTimeParser::new().parse_time_zone(offset).unwrap_or(TimeZone::UTC)
            }
        };
        let cell = |column: &Column| {
            let value = match column.field.split_once('.') {
                Some((outer, inner)) => &record[outer][inner],
                None => &record[&column.field],
            };
            let time =
                value.as_str().filter(|_| column.is_time()).and_then(|t| t.parse::<Time>().ok());
            Ok(match time {
                Some(time) if self.kind(column) == Kind::Instant => time.unix_ms().into(),
                Some(time) if self.is_local() => {
                    let format = self.date_format.as_deref().unwrap_or("%Y-%m-%dT%H:%M:%S%.3f%:z");
                    strtime::format(format, &ZonedDateTime::new(time.timestamp(), zone.clone()))?
                        .into()
                }
                _ => value.clone(),
            })
        };
        self.columns.iter().map(cell).collect()
    }

    fn is_local(&self) -> bool {
        self.zone.is_some() || self.date_format.is_some()
    }
}

/// A cell in a format that has only text. Lists and objects are JSON.
pub(super) fn as_text(cell: &Cell) -> Cow<'_, str> {
    match cell {
        Value::Null => "".into(),
        Value::String(text) => text.into(),
        other => other.to_string().into(),
    }
}

#[derive(Clone, Deserialize)]
#[serde(try_from = "toml::Value")]
pub struct Column {
    pub field: String,
    pub name: String,
    pub width: Option<NonZeroU16>,
}

impl Column {
    pub fn of(field: &str) -> Self {
        Self { field: field.to_owned(), name: field.to_owned(), width: None }
    }

    fn is_time(&self) -> bool {
        self.field.ends_with("_time") && !self.field.contains('.')
    }
}

impl TryFrom<toml::Value> for Column {
    type Error = String;

    fn try_from(written: toml::Value) -> Result<Self, String> {
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields, expecting = "a field's name, or a table with `field`")]
        struct Table {
            field: String,
            name: Option<String>,
            width: Option<NonZeroU16>,
        }
        let Table { field, name, width } = match written {
            toml::Value::String(field) => Table { field, name: None, width: None },
            table => table.try_into().map_err(|error| error.message().to_owned())?,
        };
        let mut known = record_csv::COLUMNS.iter().chain(&INNER).chain([&ROUNDED]);
        if !known.any(|known| *known == field) && !field.starts_with("extra.") {
            return Err(format!("a record has no field {field:?}"));
        }
        Ok(Self { name: name.unwrap_or_else(|| field.clone()), field, width })
    }
}
