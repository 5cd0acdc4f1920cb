//! The elements, and what has gone wrong with their events and files.

use maud::{Markup, html};
use serde::Deserialize;
use store::elements::Element;
use store::files::{self, Outcome};
use store::gaps::{Gap, GapStatus};
use store::rejects;
use store::search::cut;

use super::call::role_name;
use super::form::Form;
use super::layout::{Section, View};
use super::reader::{Reader, Who};
use super::widgets::{
    ROWS, Tone, badge, call_link, count, duration, link, maybe, more, row, size, table, tabs, words,
};
use crate::{Problem, State};

/// A title and a path.
type Tab = (&'static str, &'static str);

const ELEMENTS: Tab = ("Elements", "/console/network");
const REJECTS: Tab = ("Rejects", "/console/network/rejects");
const TRANSFERS: Tab = ("Transfers", "/console/network/files");
pub(super) const MANAGER: Tab = ("Application manager", "/console/network/pam");

/// Retries and batching delay an event by less than this.
const SKEWED_MS: i64 = 10_000;
const SILENT_MS: i64 = 15 * 60_000;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct After<T> {
    pub after: Option<T>,
}

pub(super) fn view((title, path): Tab, content: Markup, next: Option<String>) -> View {
    let all = [ELEMENTS, REJECTS, TRANSFERS, MANAGER];
    let body = html! {
        .bar { h1 { "Network" } (tabs(&all.map(|(name, own)| (name, own.to_owned(), own == path)))) }
        (content)
        (more(next.map(|next| link(path, &[("after", &next)]))))
    };
    View::new(Section::Network, title, body).refreshed(5)
}

pub(super) async fn elements(
    api: State,
    reader: Who,
    Form(page): Form<After<String>>,
) -> Result<View, Problem> {
    let mut elements = api.named_elements(page.after.as_deref(), 4 * ROWS + 1).await?;
    let next = cut(&mut elements, 4 * ROWS).map(|last| last.element_id.clone());
    let gaps = store::gaps::list(&api.store, None, None, None, 20).await?;
    let refused_rows = api.listener.refusals.list().into_iter().take(ROWS).map(|sender| {
        let key = format!("{} {}", sender.address, sender.reason);
        let (datagrams, last) = (count(sender.count as i64), reader.time(sender.last_time));
        row![key =>
            sender.address.to_string(), words(sender.reason), sender.detail, datagrams, last,
        ]
    });
    let content = html! {
        (element_table(&reader, &elements))
        h2 { "Refused senders" }
        (table(&["Address", "Reason", "What to do", "Datagrams>", "Last"], refused_rows.collect(), "This instance has refused nobody since it started."))
        h2 { "Latest gaps" }
        (gap_table(&reader, &gaps))
    };
    Ok(view(ELEMENTS, content, next))
}

fn element_table(reader: &Reader, elements: &[Element]) -> Markup {
    let row = |element: &Element| {
        let (id, silent_ms) = (&element.element_id, config::now().ms_since(element.last_heard));
        let name = html! {
            a href=(link("/console/calls", &[("element", id)])) { bdi { (id) } }
            " " span.quiet { (element.name.as_deref().unwrap_or_default()) }
        };
        let roles: Vec<_> = element.element_types.iter().map(|role| role_name(role)).collect();
        let heard = html! {
            (reader.time(element.last_heard))
            @if silent_ms > SILENT_MS { " " (badge(Tone::Warn, &format!("silent for {}", duration(silent_ms)))) }
        };
        let skew = element.clock_skew_ms.map(|ms| {
            html! { @if ms.abs() > SKEWED_MS { (badge(Tone::Warn, &duration(ms))) } @else { (duration(ms)) } }
        });
        let gaps = format!("{} open, {} lost", count(element.open_gaps), count(element.lost_gaps));
        let gaps = (element.open_gaps + element.lost_gaps > 0).then(|| badge(Tone::Warn, &gaps));
        row![id =>
            name, roles.join(", "), maybe(element.address.as_ref()), heard, maybe(skew),
            count(element.events), count(element.duplicates), count(element.reboots), maybe(gaps),
        ]
    };
    #[rustfmt::skip]
    let headings = ["Element", "Role", "Address", "Last heard", "Clock skew>", "Events>", "Duplicates>", "Reboots>", "Gaps>"];
    let empty = "No element has been heard yet. List it as an `[[element]]`, and point it at this server's RADIUS port.";
    table(&headings, elements.iter().map(row).collect(), empty)
}

fn gap_table(reader: &Reader, gaps: &[Gap]) -> Markup {
    let row = |gap: &Gap| {
        let status = match gap.status {
            GapStatus::Open => badge(Tone::Warn, "Open"),
            GapStatus::Filled => badge(Tone::Good, "Filled"),
            GapStatus::Lost => badge(Tone::Bad, "Lost"),
        };
        let numbers = html! { (gap.first) @if gap.last != gap.first { " to " (gap.last) } };
        let (opened, closed) = (reader.time(gap.opened_at), reader.time(gap.closed_at));
        row![gap.id =>
            gap.element_id, numbers, status, count(gap.missing), gap.requests, opened, closed,
        ]
    };
    let headings =
        ["Element", "Sequence numbers", "State", "Missing>", "Asked for>", "Opened", "Closed"];
    table(&headings, gaps.iter().map(row).collect(), "No sequence number is missing.")
}

pub(super) async fn rejects(
    api: State,
    reader: Who,
    Form(page): Form<After<i64>>,
) -> Result<View, Problem> {
    let mut held =
        store::rejects::list(&api.store, &rejects::Filter::default(), page.after, ROWS + 1).await?;
    let next = cut(&mut held, ROWS).map(|last| last.id.to_string());
    let rows = held.iter().map(|reject| {
        let bytes = hex::encode(&reject.bytes[..reject.bytes.len().min(1024)]);
        row![reject.id =>
            reader.time(reject.received_at),
            badge(Tone::Warn, &words(&reject.reason)),
            reject.source,
            maybe(reject.element_id.as_ref()),
            maybe(reject.bcid.map(|bcid| call_link(&bcid.to_string()))),
            html! { details { summary { (reject.detail) } p.bytes.mono { (bytes) } } },
        ]
    });
    let content = html! {
        @if !held.is_empty() { p.quiet { "These events are stored, and not billed. Once the cause is mended, " code { "rks replay" } " releases them." } }
        (table(&["Received", "Reason", "From", "Element", "Call", "Why"], rows.collect(), "No event is held back from billing."))
    };
    Ok(view(REJECTS, content, next))
}

pub(super) async fn files(
    api: State,
    reader: Who,
    Form(page): Form<After<i64>>,
) -> Result<View, Problem> {
    let mut all =
        store::files::list(&api.store, &files::Filter::default(), page.after, ROWS + 1).await?;
    let next = cut(&mut all, ROWS).map(|last| last.id.to_string());
    let rows = all.iter().map(|file| {
        let tone = match file.outcome {
            Outcome::Stored => Tone::Good,
            Outcome::Receiving => Tone::Live,
            _ => Tone::Bad,
        };
        let name = html! { bdi.mono { (file.name) } @if let Some(detail) = &file.detail { br; span.quiet { (detail) } } };
        let sender = file.user.as_ref().map_or("import".to_owned(), |user| format!("{user}, by FTP"));
        row![file.id =>
            name, badge(tone, &words(file.outcome.as_str())), sender, reader.time(file.started_at),
            maybe(file.size.map(size)), count(file.events), count(file.damaged),
        ]
    });
    let empty = "No file has come. Elements upload over FTP once there is an `[ftp]` section, and `rks import` reads files from disk.";
    let headings = ["File", "Outcome", "From", "Started", "Size>", "Events>", "Damaged>"];
    Ok(view(TRANSFERS, table(&headings, rows.collect(), empty), next))
}
