//! A call's events as a ladder diagram: a vertical lifeline for each element, and a row for each
//! event with an arrow from its sender to the RKS.

use correlator::cdr::Status;
use correlator::{Cdr, Time};
use em_codec::ElementType;
use maud::{Markup, html};
use serde_json::Value;

use crate::console::user::User;
use crate::console::widgets::{
    ELEMENT_TYPES, capitalized, element_type_name, items_of, text_of, time_of,
};

/// The usual order of a call's events, which determines where a missing event is drawn.
const ORDER: [&str; 16] = [
    "signaling_start",
    "policy_request",
    "database_query",
    "qos_reserve",
    "interconnect_start",
    "qos_start",
    "qos_commit",
    "call_answer",
    "policy_update",
    "media_alive",
    "call_disconnect",
    "policy_delete",
    "qos_release",
    "qos_stop",
    "interconnect_stop",
    "signaling_stop",
];

const TOP: usize = 58;
const ROW_HEIGHT: usize = 30;

pub(super) struct Row<'a> {
    name: &'a str,
    /// The sender's element type and Element_ID.
    lifeline: (&'a str, &'a str),
    time: Option<Time>,
    /// The CSS class: `own`, `other-half`, `missing` or `awaited`.
    class: &'static str,
    note: &'a str,
    link: Option<String>,
}

impl<'a> Row<'a> {
    /// Rows for the call's own events, the events of its other half, and the events that its record
    /// lacks.
    pub fn all(own: &'a [Value], other_half: &'a [Value], record: Option<&'a Cdr>) -> Vec<Self> {
        let of = |class, (index, event): (usize, &'a Value)| {
            let page = if class == "other-half" {
                format!("/console/calls/{}", text_of(&event["bcid"]))
            } else {
                String::new()
            };
            let mut attributes = items_of(&event["attributes"]).iter();
            Self {
                name: text_of(&event["type"]),
                lifeline: (text_of(&event["element_type"]), text_of(&event["element_id"])),
                time: time_of(&event["time"]),
                class,
                note: attributes
                    .find(|attribute| attribute["name"] == "flow_direction")
                    .map_or("", |attribute| text_of(&attribute["value"])),
                link: Some(format!("{page}#event-{}", index + 1)),
            }
        };
        let mut rows: Vec<_> = own
            .iter()
            .enumerate()
            .map(|event| of("own", event))
            .chain(other_half.iter().enumerate().map(|event| of("other-half", event)))
            .collect();
        rows.sort_by_key(|row| row.time);

        let Some(record) = record else { return rows };
        let class = if record.status == Status::Incomplete { "missing" } else { "awaited" };
        let stage =
            |name: &str| ORDER.iter().position(|known| *known == name).unwrap_or(ORDER.len());
        for name in record.missing.iter().map(String::as_str) {
            let role = match name.split('_').next() {
                Some("qos") => "cmts",
                Some("interconnect") => "mgc",
                Some("policy") => "policy_server",
                _ => match record.element_type {
                    ElementType::MGC => "mgc",
                    ElementType::POLICY_SERVER => "policy_server",
                    ElementType::CMTS if &*record.kind != "call" => "cmts",
                    _ => "cms",
                },
            };
            let lifeline = rows
                .iter()
                .find(|row| row.lifeline.0 == role)
                .map_or((role, ""), |row| row.lifeline);
            let index = rows
                .iter()
                .rposition(|row| stage(row.name) <= stage(name))
                .map_or(0, |before| before + 1);
            rows.insert(index, Self { name, lifeline, time: None, class, note: class, link: None });
        }
        rows
    }
}

/// Draws a wide and a narrow version. The style sheet shows the version that fits the screen.
pub(super) fn draw(user: &User, rows: &[Row<'_>]) -> Markup {
    html! {
        .card.ladder tabindex="0" role="group" aria-labelledby="ladder" {
            (svg(user, rows, false))
            (svg(user, rows, true))
        }
        @if rows.iter().any(|row| row.class == "other-half") { p.muted { "Grey arrows belong to the call's other half." } }
    }
}

fn svg(user: &User, rows: &[Row<'_>], is_narrow: bool) -> Markup {
    let mut lifelines: Vec<_> = rows.iter().map(|row| row.lifeline).collect();
    lifelines.sort_by_key(|(role, id)| {
        (ELEMENT_TYPES.iter().position(|(known, _)| known == role), *role, *id)
    });
    lifelines.dedup();
    // The wide version has room for the longest event name between two lifelines.
    let (left, span, min_spacing, margin) =
        if is_narrow { (112, 198, 60, 18) } else { (150, 760, 190, 50) };
    let x_of = |index: usize| left + index * (span / lifelines.len().max(1)).max(min_spacing);
    let (end, height) = (x_of(lifelines.len()), TOP + rows.len() * ROW_HEIGHT + 8);
    html! {
        svg.wide[!is_narrow].narrow[is_narrow] viewBox={ "0 0 " (end + margin) " " (height) } width=(end + margin) height=(height) {
            @for (index, (role, id)) in lifelines.iter().chain([&("RKS", "")]).enumerate() {
                path.lifeline d={ "M" (x_of(index)) " 42V" (height) } {}
                text.role x=(x_of(index)) y="16" { (element_type_name(role)) }
                text.id x=(x_of(index)) y="33" { (id) }
            }
            @for (index, row) in rows.iter().enumerate() {
                @let (x, y) = (x_of(lifelines.iter().position(|lifeline| *lifeline == row.lifeline).unwrap_or(0)), TOP + index * ROW_HEIGHT + 14);
                a.ladder-row.(row.class) href=[&row.link] {
                    rect x="0" y=(y - 21) width=(end + margin) height=(ROW_HEIGHT) rx="4" {}
                    text.when x="4" y=(y) { (row.time.map(|time| user.format(time, "%T%.3f")).unwrap_or_default()) }
                    path.shaft d={ "M" (x) " " (y) "H" (end - 6) } {}
                    path.tip d={ "M" (end - 1) " " (y) "l-9 -4v8z" } {}
                    circle cx=(x) cy=(y) r="4" {}
                    text.name x=(if is_narrow { end - 12 } else { x + 10 }) y=(y - 6) {
                        (event_name(row.name)) @if !row.note.is_empty() { tspan { " " (row.note) } }
                    }
                }
            }
        }
    }
}

/// An event's name as the standards spell it, such as `QoS_Reserve`.
pub(super) fn event_name(name: &str) -> String {
    let capital = |word: &str| if word == "qos" { "QoS".to_owned() } else { capitalized(word) };
    name.split('_').map(capital).collect::<Vec<_>>().join("_")
}
