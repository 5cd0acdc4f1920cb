//! Prints a command's results as tables or as JSON.

use std::io::{Stdout, Write, stdout};

use anyhow::Result;
use serde::Serialize;
use serde_json::Value;
use tabwriter::TabWriter;

/// Standard output, with tab-separated cells lined up when it is flushed.
pub(super) fn table() -> TabWriter<Stdout> {
    TabWriter::new(stdout()).minwidth(0).padding(2)
}

pub(super) fn print_json(value: &impl Serialize) -> Result<()> {
    Ok(writeln!(stdout(), "{}", serde_json::to_string_pretty(value)?)?)
}

/// Prints a table with a heading, and a row for each item.
pub(super) fn print_rows<const N: usize>(
    heading: [&str; N],
    items: &[Value],
    cells: impl Fn(&Value) -> [String; N],
) -> Result<()> {
    let mut out = table();
    writeln!(out, "{}", heading.join("\t"))?;
    items.iter().try_for_each(|item| writeln!(out, "{}", cells(item).join("\t")))?;
    Ok(out.flush()?)
}

/// Prints a table of the items' fields. Each column is a heading and the name of a field.
pub(super) fn print_fields<const N: usize>(
    columns: [(&str, &str); N],
    items: &[Value],
) -> Result<()> {
    let cells = |item: &Value| columns.map(|(_, field)| text(&item[field]));
    print_rows(columns.map(|(heading, _)| heading), items, cells)
}

/// The elements of an array. Any other value has none.
pub(super) fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

/// Formats a value for a table cell. Control characters are escaped, so that a server's response
/// cannot control the terminal.
pub(super) fn text(value: &Value) -> String {
    match value {
        Value::Null => "-".to_owned(),
        Value::String(text) => em_codec::escape(text.as_bytes()).into_owned(),
        Value::Array(items) if items.iter().all(Value::is_string) => {
            items.iter().map(text).collect::<Vec<_>>().join(", ")
        }
        other => em_codec::escape(other.to_string().as_bytes()).into_owned(),
    }
}

/// Formats milliseconds as `h:mm:ss.mmm`.
pub(super) fn duration(value: &Value) -> String {
    let Some(ms) = value.as_i64() else { return text(value) };
    format!("{}:{:02}:{:02}.{:03}", ms / 3_600_000, ms / 60_000 % 60, ms / 1000 % 60, ms % 1000)
}
