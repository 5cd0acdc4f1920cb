//! A call's events as a ladder diagram: a rail for each element, and a rung from it to the RKS.

use correlator::cdr::Status;
use correlator::{Cdr, Time};
use em_codec::ElementType;
use maud::{Markup, html};
use serde_json::Value;

use crate::console::reader::Reader;
use crate::console::widgets::{capitalized, items_of, text_of, time_of};

const ROLES: [(&str, &str); 4] =
    [("cms", "CMS"), ("policy_server", "Policy server"), ("cmts", "CMTS"), ("mgc", "MGC")];

/// The usual order of a call's events, by which a missing one gets its place.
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
const RUNG_HEIGHT: usize = 30;

pub(super) struct Rung<'a> {
    name: &'a str,
    /// Its sender's role and Element_ID.
    rail: (&'a str, &'a str),
    time: Option<Time>,
    /// `own`, `far`, `missing` or `awaited`.
    class: &'static str,
    note: &'a str,
    link: Option<String>,
}

impl<'a> Rung<'a> {
    /// The call's own events, those of its other half, and those that its record lacks.
    pub fn all(own: &'a [Value], far: &'a [Value], record: Option<&'a Cdr>) -> Vec<Self> {
        let of = |class, (index, event): (usize, &'a Value)| {
            let page = if class == "far" {
                format!("/console/calls/{}", text_of(&event["bcid"]))
            } else {
                String::new()
            };
            let mut attributes = items_of(&event["attributes"]).iter();
            Self {
                name: text_of(&event["type"]),
                rail: (text_of(&event["element_type"]), text_of(&event["element_id"])),
                time: time_of(&event["time"]),
                class,
                note: attributes
                    .find(|attribute| attribute["name"] == "flow_direction")
                    .map_or("", |way| text_of(&way["value"])),
                link: Some(format!("{page}#event-{}", index + 1)),
            }
        };
        let mut rungs: Vec<_> = own
            .iter()
            .enumerate()
            .map(|event| of("own", event))
            .chain(far.iter().enumerate().map(|event| of("far", event)))
            .collect();
        rungs.sort_by_key(|rung| rung.time);

        let Some(record) = record else { return rungs };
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
            let rail =
                rungs.iter().find(|rung| rung.rail.0 == role).map_or((role, ""), |rung| rung.rail);
            let place = rungs
                .iter()
                .rposition(|rung| stage(rung.name) <= stage(name))
                .map_or(0, |before| before + 1);
            rungs.insert(place, Self { name, rail, time: None, class, note: class, link: None });
        }
        rungs
    }
}

/// It is drawn twice, and the style sheet shows the one that fits.
pub(super) fn draw(reader: &Reader, rungs: &[Rung<'_>]) -> Markup {
    html! {
        .card.ladder tabindex="0" role="group" aria-labelledby="ladder" {
            (drawing(reader, rungs, false))
            (drawing(reader, rungs, true))
        }
        @if rungs.iter().any(|rung| rung.class == "far") { p.quiet { "Grey rungs belong to the call's other half." } }
    }
}

fn drawing(reader: &Reader, rungs: &[Rung<'_>], is_narrow: bool) -> Markup {
    let mut rails: Vec<_> = rungs.iter().map(|rung| rung.rail).collect();
    rails.sort_by_key(|(role, id)| (ROLES.iter().position(|(known, _)| known == role), *role, *id));
    rails.dedup();
    // The wide one has room for the longest name between two rails.
    let (left, span, least, margin) =
        if is_narrow { (112, 198, 60, 18) } else { (150, 760, 190, 50) };
    let x_of = |index: usize| left + index * (span / rails.len().max(1)).max(least);
    let (end, height) = (x_of(rails.len()), TOP + rungs.len() * RUNG_HEIGHT + 8);
    html! {
        svg.wide[!is_narrow].narrow[is_narrow] viewBox={ "0 0 " (end + margin) " " (height) } width=(end + margin) height=(height) {
            @for (index, (role, id)) in rails.iter().chain([&("RKS", "")]).enumerate() {
                path.rail d={ "M" (x_of(index)) " 42V" (height) } {}
                text.role x=(x_of(index)) y="16" { (role_name(role)) }
                text.id x=(x_of(index)) y="33" { (id) }
            }
            @for (index, rung) in rungs.iter().enumerate() {
                @let (x, y) = (x_of(rails.iter().position(|rail| *rail == rung.rail).unwrap_or(0)), TOP + index * RUNG_HEIGHT + 14);
                a.rung.(rung.class) href=[&rung.link] {
                    rect x="0" y=(y - 21) width=(end + margin) height=(RUNG_HEIGHT) rx="4" {}
                    text.when x="4" y=(y) { (rung.time.map(|time| reader.format(time, "%T%.3f")).unwrap_or_default()) }
                    path.shaft d={ "M" (x) " " (y) "H" (end - 6) } {}
                    path.tip d={ "M" (end - 1) " " (y) "l-9 -4v8z" } {}
                    circle cx=(x) cy=(y) r="4" {}
                    text.name x=(if is_narrow { end - 12 } else { x + 10 }) y=(y - 6) {
                        (event_name(rung.name)) @if !rung.note.is_empty() { tspan { " " (rung.note) } }
                    }
                }
            }
        }
    }
}

pub(in crate::console) fn role_name(role: &str) -> &str {
    ROLES.iter().find(|(known, _)| *known == role).map_or(role, |(_, name)| name)
}

/// As the standards spell it, such as `QoS_Reserve`.
pub(super) fn event_name(name: &str) -> String {
    let capital = |word: &str| if word == "qos" { "QoS".to_owned() } else { capitalized(word) };
    name.split('_').map(capital).collect::<Vec<_>>().join("_")
}
