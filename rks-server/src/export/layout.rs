//! From a record to the cells of a row, whatever the file's format.

use std::borrow::Cow;
use std::num::NonZeroU16;

use anyhow::Result;
use correlator::cdr::{FIELDS, Field, FieldType};
use correlator::{Cdr, Time};
use jiff::ZonedDateTime;
use jiff::fmt::strtime;
use jiff::fmt::temporal::DateTimeParser;
use jiff::tz::TimeZone;
use serde::Deserialize;
use serde_json::Value;

use super::Rounding;
use super::mask::Mask;

/// The one column that is no field of the record.
pub const ROUNDED: &str = "rounded_duration_s";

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
        match column.field_type {
            FieldType::Integer | FieldType::Priority => Kind::Integer,
            FieldType::Boolean => Kind::Boolean,
            FieldType::Time if self.format == Format::Parquet && !self.is_local() => Kind::Instant,
            _ => Kind::Text,
        }
    }

    pub(super) fn cells(&self, record: &Cdr) -> Result<Vec<Cell>> {
        let mask = (self.mask > 0).then(|| Mask::new(record, self.mask));
        let zone = match &self.zone {
            None => TimeZone::UTC,
            Some(Zone::Named(zone)) => zone.clone(),
            Some(Zone::Element) => {
                DateTimeParser::new().parse_time_zone(&record.utc_offset).unwrap_or(TimeZone::UTC)
            }
        };
        let cell = |column: &Column| {
            let Some(field) = column.source else {
                let rounded = self.rounding.zip(record.duration_ms);
                return Ok(rounded.map(|(rounding, ms)| rounding.seconds(ms)).into());
            };
            let mut value = field.value(record);
            mask.iter().for_each(|mask| mask.apply(field, &mut value));
            if let Some((_, member)) = column.field.split_once('.') {
                value = value.get_mut(member).map(Value::take).unwrap_or_default();
            }
            let text = value.as_str().filter(|_| column.field_type == FieldType::Time);
            Ok(match text.and_then(|text| text.parse::<Time>().ok()) {
                Some(time) if self.kind(column) == Kind::Instant => time.unix_ms().into(),
                Some(time) if self.is_local() => {
                    let format = self.date_format.as_deref().unwrap_or("%Y-%m-%dT%H:%M:%S%.3f%:z");
                    strtime::format(format, &ZonedDateTime::new(time.timestamp(), zone.clone()))?
                        .into()
                }
                _ => value,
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
    /// As it was written: a field's name, perhaps with a member's after a dot.
    pub field: String,
    pub name: String,
    pub width: Option<NonZeroU16>,
    /// `None` for the rounded duration.
    source: Option<&'static Field>,
    pub(super) field_type: FieldType,
}

impl Column {
    pub fn every_field() -> impl Iterator<Item = Self> {
        FIELDS.iter().filter_map(|field| Self::of(field.name))
    }

    /// Gives `None` if a record has no such field.
    pub fn of(path: &str) -> Option<Self> {
        let (name, member) = path.split_once('.').map_or((path, None), |(a, b)| (a, Some(b)));
        let source = Field::named(name);
        let field_type = match (source, member) {
            (None, _) => (path == ROUNDED).then_some(FieldType::Integer)?,
            (Some(field), None) => field.field_type,
            (Some(_), Some(_)) if name == "extra" => FieldType::Json,
            (Some(field), Some(member)) => {
                field.field_type.members().iter().find(|(known, _)| *known == member)?.1
            }
        };
        Some(Self {
            field: path.to_owned(),
            name: path.to_owned(),
            width: None,
            source,
            field_type,
        })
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
        let column = Self::of(&field).ok_or_else(|| format!("a record has no field {field:?}"))?;
        Ok(Self { name: name.unwrap_or(field), width, ..column })
    }
}
