//! The format and the columns of a batch file.

use std::num::NonZeroU16;

use correlator::cdr::{FIELDS, Field, FieldType};
use jiff::tz::TimeZone;
use serde::Deserialize;

use super::rounding::Rounding;

/// The only column that is not a field of the CDR.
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
    /// Each CDR's own `utc_offset`.
    Element,
}

#[derive(Clone, Deserialize)]
#[serde(try_from = "toml::Value")]
pub struct Column {
    /// The field as the configuration names it: `field` or `field.member`.
    pub field: String,
    pub name: String,
    pub width: Option<NonZeroU16>,
    /// `None` for the rounded duration.
    pub source: Option<&'static Field>,
    pub field_type: FieldType,
}

impl Column {
    pub fn every_field() -> impl Iterator<Item = Self> {
        FIELDS.iter().filter_map(|field| Self::of(field.name))
    }

    /// Returns `None` if a CDR has no such field.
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
        let column = Self::of(&field).ok_or_else(|| format!("a CDR has no field {field:?}"))?;
        Ok(Self { name: name.unwrap_or(field), width, ..column })
    }
}
