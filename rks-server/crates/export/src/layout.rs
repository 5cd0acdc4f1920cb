//! From a record to the cells of a row, whatever the file's format.

use std::borrow::Cow;

use anyhow::Result;
use config::export::{Column, Format, Layout, Zone};
use correlator::cdr::FieldType;
use correlator::{Cdr, Time};
use jiff::ZonedDateTime;
use jiff::fmt::strtime;
use jiff::fmt::temporal::DateTimeParser;
use jiff::tz::TimeZone;
use serde_json::Value;

use super::mask::Mask;

/// JSON's types serve: a time is text, or milliseconds where [`kind`] says so.
pub(super) type Cell = Value;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Integer,
    Boolean,
    /// Milliseconds since 1970.
    Instant,
    Text,
}

pub(super) fn kind(layout: &Layout, column: &Column) -> Kind {
    match column.field_type {
        FieldType::Integer | FieldType::Priority => Kind::Integer,
        FieldType::Boolean => Kind::Boolean,
        FieldType::Time if layout.format == Format::Parquet && !is_local(layout) => Kind::Instant,
        _ => Kind::Text,
    }
}

pub(super) fn cells(layout: &Layout, record: &Cdr) -> Result<Vec<Cell>> {
    let mask = (layout.mask > 0).then(|| Mask::new(record, layout.mask));
    let zone = match &layout.zone {
        None => TimeZone::UTC,
        Some(Zone::Named(zone)) => zone.clone(),
        Some(Zone::Element) => {
            DateTimeParser::new().parse_time_zone(&record.utc_offset).unwrap_or(TimeZone::UTC)
        }
    };
    let cell = |column: &Column| {
        let Some(field) = column.source else {
            let rounded = layout.rounding.zip(record.duration_ms);
            return Ok(rounded.map(|(rounding, ms)| rounding.seconds(ms)).into());
        };
        let mut value = field.value(record);
        mask.iter().for_each(|mask| mask.apply(field, &mut value));
        if let Some((_, member)) = column.field.split_once('.') {
            value = value.get_mut(member).map(Value::take).unwrap_or_default();
        }
        let text = value.as_str().filter(|_| column.field_type == FieldType::Time);
        Ok(match text.and_then(|text| text.parse::<Time>().ok()) {
            Some(time) if kind(layout, column) == Kind::Instant => time.unix_ms().into(),
            Some(time) if is_local(layout) => {
                let format = layout.date_format.as_deref().unwrap_or("%Y-%m-%dT%H:%M:%S%.3f%:z");
                strtime::format(format, &ZonedDateTime::new(time.timestamp(), zone.clone()))?.into()
            }
            _ => value,
        })
    };
    layout.columns.iter().map(cell).collect()
}

fn is_local(layout: &Layout) -> bool {
    layout.zone.is_some() || layout.date_format.is_some()
}

/// A cell in a format that has only text. Lists and objects are JSON.
pub(super) fn as_text(cell: &Cell) -> Cow<'_, str> {
    match cell {
        Value::Null => "".into(),
        Value::String(text) => text.into(),
        other => other.to_string().into(),
    }
}
