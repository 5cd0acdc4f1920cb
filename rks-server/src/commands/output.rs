//! Tables for people, and JSON for programs.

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

/// A heading, and a row for each item.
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

/// A value as a cell. No server can put a control character on the terminal through it.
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

/// Milliseconds as `h:mm:ss.mmm`.
pub(super) fn duration(value: &Value) -> String {
    value.as_i64().map_or_else(
        || text(value),
        |ms| {
            format!(
                "{}:{:02}:{:02}.{:03}",
                ms / 3_600_000,
                ms / 60_000 % 60,
                ms / 1000 % 60,
                ms % 1000
            )
        },
    )
}
