//! From a record to the cells of a row, whatever the file's format.

use std::borrow::Cow;
use std::num::NonZeroU16;

use anyhow::Result;
use correlator::{Period, Time};
use jiff::ZonedDateTime;
use jiff::fmt::strtime;
use jiff::fmt::temporal::DateTimeParser;
use jiff::tz::TimeZone;
use serde::Deserialize;
use serde_json::Value;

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

/// How a duration is charged: at least `minimum`, and beyond that in steps of `increment`.
#[derive(Clone, Copy, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Rounding {
    #[serde(deserialize_with = "whole_seconds")]
    increment: i64,
    #[serde(deserialize_with = "whole_seconds")]
    minimum: i64,
    mode: Mode,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Mode {
    Up,
    Nearest,
    Down,
}

impl Default for Rounding {
    fn default() -> Self {
        Self { increment: 1, minimum: 0, mode: Mode::Up }
    }
}

impl Rounding {
    fn seconds(self, duration_ms: i64) -> i64 {
        if duration_ms <= 0 {
            return 0;
        }
        let step_ms = self.increment.max(1) * 1000;
        let bias_ms = match self.mode {
            Mode::Up => step_ms - 1,
            Mode::Nearest => step_ms / 2,
            Mode::Down => 0,
        };
        let beyond_ms = (duration_ms - self.minimum * 1000).max(0);
        self.minimum + beyond_ms.saturating_add(bias_ms) / step_ms * step_ms / 1000
    }
}

fn whole_seconds<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<i64, D::Error> {
    let ms = Period::deserialize(deserializer)?.ms();
    (ms % 1000 == 0)
        .then_some(ms / 1000)
        .ok_or_else(|| serde::de::Error::custom("give whole seconds"))
}

/// Hides the ends of all telephone numbers, and of their copies in free text.
fn mask_numbers(record: &mut Value, digits: usize) {
    let mut hidden: Vec<(String, String)> = Vec::new();
    each_text(record, "", &mut |path, text| {
        if path.ends_with("_number") || path.ends_with("_numbers") || path == "queries.number" {
            let kept = text.chars().count().saturating_sub(digits);
            let masked: String =
                text.chars().enumerate().map(|(i, c)| if i < kept { c } else { 'X' }).collect();
            hidden.push((std::mem::replace(text, masked.clone()), masked));
        }
    });
    hidden.retain(|(number, _)| !number.is_empty());
    each_text(record, "", &mut |path, text| {
        if path == "warnings.detail" || path == "subscriber" || path.starts_with("extra.") {
            hidden.iter().for_each(|(number, masked)| *text = text.replace(number, masked));
        }
    });
}

fn each_text(value: &mut Value, path: &str, visit: &mut impl FnMut(&str, &mut String)) {
    match value {
        Value::String(text) => visit(path, text),
        Value::Array(items) => items.iter_mut().for_each(|item| each_text(item, path, visit)),
        Value::Object(fields) => fields.iter_mut().for_each(|(name, value)| match path {
            "" => each_text(value, name, visit),
            _ => each_text(value, &format!("{path}.{name}"), visit),
        }),
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn durations_are_rounded_as_tariffs_say() {
        let cases = [
            ("", [0, 1, 30, 31, 61]),
            ("increment = '6s'\nminimum = '30s'", [0, 30, 30, 36, 66]),
            ("increment = '60s'\nminimum = '30s'", [0, 30, 30, 90, 90]),
            ("increment = '1m'\nmode = 'nearest'", [0, 0, 60, 60, 60]),
            ("mode = 'down'", [0, 0, 30, 30, 60]),
        ];
        for (written, expected) in cases {
            let rounding: Rounding = toml::from_str(written).unwrap();
            assert_eq!([0, 1, 30_000, 30_001, 60_999].map(|ms| rounding.seconds(ms)), expected);
        }
    }

    #[test]
    fn a_mask_reaches_every_copy_of_a_number() {
        let record = |number: &str| {
            json!({
                "called_number": number,
                "trunk_group": {"number": "1001"},
                "queries": [{"number": number, "returned_numbers": [number]}],
                "warnings": [{"detail": format!("it was {number}")}],
                "extra": {"dialled": number},
            })
        };
        let mut masked = record("+15550100");
        mask_numbers(&mut masked, 4);
        assert_eq!(masked, record("+1555XXXX"));
    }
}
