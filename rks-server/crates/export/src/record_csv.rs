//! Encodes records as CSV for the feed and the console. There is a column for each field, and lists
//! and objects are written as JSON.

use std::borrow::Cow;

use anyhow::Result;
use correlator::cdr::FIELDS;
use serde::Deserializer;
use serde::de::{IgnoredAny, MapAccess, Visitor};
use serde_json::value::RawValue;

pub fn heading() -> String {
    Vec::from_iter(FIELDS.iter().map(|field| field.name)).join(",") + "\r\n"
}

/// Appends the CSV row for a record, which is given as JSON.
///
/// The feed's throughput depends on this function, so cells are copied from the JSON text straight
/// into `out`. The `csv` crate, which batch files use because their separator is configurable,
/// would copy each cell through its own buffer.
pub fn write_row(record: &str, out: &mut Vec<u8>) -> Result<()> {
    let values = serde_json::Deserializer::from_str(record).deserialize_map(Values)?;
    for index in 0..FIELDS.len() {
        let text = cell(values.get(index).map_or("null", |raw| raw.get()))?;
        out.extend((index > 0).then_some(b','));
        if text.bytes().any(|byte| matches!(byte, b',' | b'"' | b'\r' | b'\n')) {
            // Splitting at each quote and quoting every piece doubles the original quotes.
            for piece in text.as_bytes().split(|byte| *byte == b'"') {
                out.push(b'"');
                out.extend_from_slice(piece);
                out.push(b'"');
            }
        } else {
            out.extend_from_slice(text.as_bytes());
        }
    }
    out.extend(b"\r\n");
    Ok(())
}

/// Collects a record's values in their stored order. In every release, that is the column order.
struct Values;

impl<'de> Visitor<'de> for Values {
    type Value = Vec<&'de RawValue>;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("a record")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut fields: A) -> Result<Self::Value, A::Error> {
        let mut values = Vec::with_capacity(FIELDS.len());
        while let Some((IgnoredAny, value)) = fields.next_entry()? {
            values.push(value);
        }
        Ok(values)
    }
}

fn cell(json: &str) -> Result<Cow<'_, str>> {
    Ok(match json.strip_prefix('"').and_then(|quoted| quoted.strip_suffix('"')) {
        Some(text) if !text.contains('\\') => escape_formula(text.into()),
        Some(_) => escape_formula(serde_json::from_str::<String>(json)?.into()),
        None if json == "null" => "".into(),
        None => json.into(),
    })
}

/// Puts `'` before text that a spreadsheet would run as a formula. A telephone number is unchanged.
pub(crate) fn escape_formula(text: Cow<'_, str>) -> Cow<'_, str> {
    let is_number = text
        .strip_prefix('+')
        .is_some_and(|digits| digits.bytes().all(|byte| byte.is_ascii_digit()));
    let is_formula = text.trim_start_matches(' ').starts_with(['=', '+', '-', '@', '\t', '\r']);
    if is_formula && !is_number { format!("'{text}").into() } else { text }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_csv_reader_gets_back_what_was_quoted() {
        let mut out = Vec::new();
        write_row(r#"{"a": "\"x\",\r\ny\"", "b": [{"c": ""}], "d": 1}"#, &mut out).unwrap();
        let mut reader = csv::ReaderBuilder::new().has_headers(false).from_reader(&out[..]);
        let row = reader.records().next().unwrap().unwrap();
        assert_eq!(
            Vec::from_iter(row.iter().take(4)),
            ["\"x\",\r\ny\"", r#"[{"c": ""}]"#, "1", ""]
        );
        assert_eq!(row.len(), FIELDS.len());
    }

    #[test]
    fn numbers_stay_exact_and_formulas_are_escaped() {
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
