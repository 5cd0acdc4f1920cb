//! Records as CSV: a column for each field, with lists and objects as JSON.

use std::borrow::Cow;
use std::collections::HashMap;

use anyhow::Result;
use serde_json::value::RawValue;

/// Columns are only ever added, at the end.
#[rustfmt::skip]
pub const COLUMNS: &[&str] = &[
    "bcid", "revision", "position", "digest", "replaces", "duration_delta_ms", "billing_changed",
    "kind", "status", "missing", "warnings", "configuration", "direction", "element_type",
    "billable", "category", "rules_version", "calling_number", "called_number", "charge_number",
    "routing_number", "location_routing_number", "carrier_code", "trunk_group", "start_time",
    "end_time", "answer_time", "disconnect_time", "utc_offset", "answered", "duration_ms",
    "termination_cause", "services", "queries", "flows", "related_bcids", "elements",
    "event_count", "priority", "icid", "subscriber", "reservation_priority", "extra",
    "account_code", "media_statistics",
];

pub fn write_heading(out: &mut Vec<u8>) -> Result<()> {
    Ok(writer(out).write_record(COLUMNS)?)
}

/// Writes a row for each record's JSON.
pub fn write_rows<'a>(records: impl Iterator<Item = &'a str>, out: &mut Vec<u8>) -> Result<()> {
    let mut writer = writer(out);
    for record in records {
        let fields: HashMap<&str, &RawValue> = serde_json::from_str(record)?;
        for column in COLUMNS {
            writer.write_field(
                cell(fields.get(column).map_or("null", |raw| raw.get()))?.as_bytes(),
            )?;
        }
        writer.write_record(None::<&[u8]>)?;
    }
    Ok(writer.flush()?)
}

fn writer(out: &mut Vec<u8>) -> csv::Writer<&mut Vec<u8>> {
    csv::WriterBuilder::new().terminator(csv::Terminator::CRLF).from_writer(out)
}

fn cell(json: &str) -> Result<Cow<'_, str>> {
    Ok(match json.strip_prefix('"').and_then(|quoted| quoted.strip_suffix('"')) {
        Some(text) if !text.contains('\\') => disarm(text.into()),
        Some(_) => disarm(serde_json::from_str::<String>(json)?.into()),
        None if json == "null" => "".into(),
        None => json.into(),
    })
}

/// Puts `'` before text that a spreadsheet would run as a formula. A telephone number stays exact.
pub fn disarm(text: Cow<'_, str>) -> Cow<'_, str> {
    let is_number = text
        .strip_prefix('+')
        .is_some_and(|digits| digits.bytes().all(|byte| byte.is_ascii_digit()));
    let is_formula = text.trim_start_matches(' ').starts_with(['=', '+', '-', '@', '\t', '\r']);
    if is_formula && !is_number { format!("'{text}").into() } else { text }
}

#[cfg(test)]
mod tests {
    use utoipa::PartialSchema;

    use super::*;

    #[test]
    fn there_is_a_column_for_each_field_in_order() {
        let schema = serde_json::to_value(correlator::Cdr::schema()).unwrap();
        assert_eq!(schema["properties"].as_object().unwrap().keys().collect::<Vec<_>>(), COLUMNS);
    }

    #[test]
    fn numbers_stay_exact_and_formulas_are_disarmed() {
        let cases = [
            (r#""0112345678901234""#, "0112345678901234"),
            (r#""+15550100""#, "+15550100"),
            (r#""=1+1""#, "'=1+1"),
            (r#""+1+1""#, "'+1+1"),
            (r#""@SUM(\"x\")""#, "'@SUM(\"x\")"),
            ("-5", "-5"),
            ("null", ""),
        ];
        for (json, expected) in cases {
            assert_eq!(cell(json).unwrap(), expected);
        }
    }
}
