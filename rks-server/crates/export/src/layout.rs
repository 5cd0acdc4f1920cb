//! Converts a CDR to a row of cells, as a profile's layout specifies, for any file format.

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

use crate::mask::Mask;

/// Encodes rows in one file format.
pub(crate) trait RowWriter {
    fn write_row(&mut self, cells: Vec<Cell>) -> Result<()>;
    /// Completes the file, and flushes it.
    fn finish(self: Box<Self>) -> Result<()>;
}

/// A cell is a JSON value. A time is text, or milliseconds if its [`cell_type`] is `Instant`.
pub(crate) type Cell = Value;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum CellType {
    Integer,
    Boolean,
    /// Milliseconds since 1970.
    Instant,
    Text,
}

pub(crate) fn cell_type(layout: &Layout, column: &Column) -> CellType {
    match column.field_type {
        FieldType::Integer | FieldType::Priority => CellType::Integer,
        FieldType::Boolean => CellType::Boolean,
        FieldType::Time if layout.format == Format::Parquet && !has_custom_times(layout) => {
            CellType::Instant
        }
        _ => CellType::Text,
    }
}

/// Returns the row of a record, with one cell for each column of the layout.
pub(crate) fn cells(layout: &Layout, record: &Cdr) -> Result<Vec<Cell>> {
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
            Some(time) if cell_type(layout, column) == CellType::Instant => time.unix_ms().into(),
            Some(time) if has_custom_times(layout) => {
                let format = layout.date_format.as_deref().unwrap_or("%Y-%m-%dT%H:%M:%S%.3f%:z");
                strtime::format(format, &ZonedDateTime::new(time.timestamp(), zone.clone()))?.into()
            }
            _ => value,
        })
    };
    layout.columns.iter().map(cell).collect()
}

/// Whether the layout asks for its own time zone or date format.
fn has_custom_times(layout: &Layout) -> bool {
    layout.zone.is_some() || layout.date_format.is_some()
}

/// Renders a cell for a format that has only text. Lists and objects are rendered as JSON.
pub(crate) fn as_text(cell: &Cell) -> Cow<'_, str> {
    match cell {
        Value::Null => "".into(),
        Value::String(text) => text.into(),
        other => other.to_string().into(),
    }
}
