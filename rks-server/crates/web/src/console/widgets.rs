//! HTML components and text formatting that the pages share. `html!` escapes every interpolated
//! value.

use correlator::Time;
use maud::{Markup, Render, html};
use serde_json::Value;

/// The number of rows on one page of a table.
pub(super) const PAGE_SIZE: usize = 50;

/// Selects a colour, most severe first. The text beside the colour always conveys the same meaning.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Severity {
    Bad,
    Warn,
    Live,
    Good,
    Plain,
}

impl Render for Severity {
    fn render_to(&self, out: &mut String) {
        out.push_str(["bad", "warn", "live", "good", "plain"][*self as usize]);
    }
}

pub(super) fn badge(severity: Severity, text: &str) -> Markup {
    html! { span.badge.(severity) { (text) } }
}

/// Renders a table, or the text `empty` if there are no rows. A heading that ends in `>` marks a
/// numeric column, which is right-aligned.
pub(super) fn table(headings: &[&str], rows: Vec<(String, Vec<Markup>)>, empty: &str) -> Markup {
    let class = |heading: &str| heading.ends_with('>').then_some("figure");
    html! {
        @if rows.is_empty() {
            p.card.empty.muted { (with_code_spans(empty)) }
        } @else {
            .card.flush {
                table {
                    thead { tr { @for heading in headings { th scope="col" class=[class(heading)] { (heading.trim_end_matches('>')) } } } }
                    tbody {
                        @for (key, cells) in rows {
                            tr data-key=(key) {
                                @for (heading, cell) in headings.iter().zip(cells) {
                                    td class=[class(heading)] data-label=(heading.trim_end_matches('>')) { div { (cell) } }
                                }
                            }
                        }
                    }
                }
            }
        }
    }
}

/// A row of a [`table`]. The key lets `console.js` tell a new row from a row that has moved.
macro_rules! row {
    ($key:expr => $($cell:expr),* $(,)?) => {
        ($key.to_string(), vec![$(maud::Render::render(&$cell)),*])
    };
}
pub(super) use row;

/// Links between the views of one section.
pub(super) fn tabs(all: &[(&str, String, bool)]) -> Markup {
    html! {
        nav.tabs aria-label="Views" {
            @for (name, path, is_current) in all { a href=(path) aria-current=[is_current.then_some("page")] { (name) } }
        }
    }
}

pub(super) fn select(label: &str, name: &str, options: &[(&str, &str)], chosen: &str) -> Markup {
    html! {
        label { (label) select name=(name) { @for (value, text) in options { option value=(value) selected[*value == chosen] { (text) } } } }
    }
}

/// A link to the next page, if there is one.
pub(super) fn next_page_link(next: Option<String>) -> Markup {
    html! { @if let Some(next) = next { p.more { a.button href=(next) rel="next" { "Next page" } } } }
}

/// Builds a URL from a path and the parameters that are not empty.
pub(super) fn url(path: &str, parameters: &[(&str, &str)]) -> String {
    let given = parameters.iter().filter(|(_, value)| !value.is_empty());
    match form_urlencoded::Serializer::new(String::new()).extend_pairs(given).finish() {
        query if query.is_empty() => path.to_owned(),
        query => format!("{path}?{query}"),
    }
}

/// Renders text, with the parts between backquotes as `<code>`.
pub(super) fn with_code_spans(text: &str) -> Markup {
    html! { @for (index, part) in text.split('`').enumerate() { @if index % 2 == 1 { code { (part) } } @else { (part) } } }
}

/// The placeholder for an absent value.
pub(super) fn dash() -> Markup {
    html! { span.none aria-label="none" { "–" } }
}

pub(super) fn or_dash(value: Option<impl Render>) -> Markup {
    value.map_or_else(dash, |value| value.render())
}

pub(super) fn time_of(value: &Value) -> Option<Time> {
    value.as_str()?.parse().ok()
}

/// Empty if the value is not a string.
pub(super) fn text_of(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

/// Empty if the value is not an array.
pub(super) fn items_of(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

/// Renders a JSON value from a record or an event as readable text.
pub(super) fn json_value(value: &Value) -> Markup {
    match value {
        Value::Null => dash(),
        Value::String(text) => text.render(),
        Value::Bool(yes) => (if *yes { "yes" } else { "no" }).render(),
        Value::Array(items) if items.is_empty() => dash(),
        Value::Array(items) => {
            html! { @for (index, item) in items.iter().enumerate() { @if index > 0 { "; " } (json_value(item)) } }
        }
        Value::Object(fields) => html! {
            @for (index, (name, value)) in fields.iter().filter(|(_, value)| !value.is_null()).enumerate() {
                @if index > 0 { ", " } span.muted { (words(name)) } " " (json_value(value))
            }
        },
        Value::Number(number) => number.to_string().render(),
    }
}

/// Turns a name in snake case into words.
pub(super) fn words(name: &str) -> String {
    name.replace('_', " ")
}

/// Formats a number with commas as thousands separators.
pub(super) fn count(number: i64) -> String {
    let digits = number.unsigned_abs().to_string();
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    format!("{}{}", if number < 0 { "−" } else { "" }, groups.join(","))
}

/// A count and its noun, such as `1 call` or `2,000 calls`.
pub(super) fn pluralized(number: i64, one: &str, many: &str) -> String {
    format!("{} {}", count(number), if number == 1 { one } else { many })
}

/// Formats a duration in its two largest units.
pub(super) fn duration(ms: i64) -> String {
    let (sign, seconds) = (if ms < 0 { "−" } else { "" }, ms.unsigned_abs() / 1000);
    match seconds {
        0 if ms != 0 => format!("{sign}{} ms", ms.unsigned_abs()),
        0..60 => format!("{sign}{seconds} s"),
        60..3600 => format!("{sign}{} min {} s", seconds / 60, seconds % 60),
        3600..86_400 => format!("{sign}{} h {} min", seconds / 3600, seconds / 60 % 60),
        _ => format!("{sign}{} d {} h", seconds / 86_400, seconds / 3600 % 24),
    }
}

pub(super) fn size(bytes: i64) -> String {
    match bytes {
        ..1000 => format!("{bytes} B"),
        1000..1_000_000 => format!("{:.1} kB", bytes as f64 / 1e3),
        _ => format!("{:.1} MB", bytes as f64 / 1e6),
    }
}

/// Links to a call. The link shows only the end of the BCID, because many calls share the start.
pub(super) fn call_link(bcid: &str) -> Markup {
    let tail = bcid.get(bcid.len().saturating_sub(8)..).unwrap_or(bcid);
    html! { a.mono href={ "/console/calls/" (bcid) } title=(bcid) { "…" (tail) } }
}

/// Turns an error message into a sentence, with a capital letter and a full stop.
pub(super) fn sentence(message: &str) -> String {
    capitalized(message) + "."
}

pub(super) fn capitalized(text: &str) -> String {
    let mut letters = text.chars();
    letters.next().into_iter().flat_map(char::to_uppercase).chain(letters).collect()
}

/// Each element type and its display name, in the order of the ladder diagram.
pub(super) const ELEMENT_TYPES: [(&str, &str); 4] =
    [("cms", "CMS"), ("policy_server", "Policy server"), ("cmts", "CMTS"), ("mgc", "MGC")];

pub(super) fn element_type_name(element_type: &str) -> &str {
    ELEMENT_TYPES
        .iter()
        .find(|(known, _)| *known == element_type)
        .map_or(element_type, |(_, name)| name)
}
