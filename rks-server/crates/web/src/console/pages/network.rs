//! The network pages: elements, refused senders, sequence gaps, rejects and file transfers.

use maud::{Markup, html};
use serde::Deserialize;
use store::elements::Element;
use store::files::{self, Outcome};
use store::gaps::{Gap, GapStatus};
use store::rejects;
use store::search::truncate_page;

use crate::console::form::Form;
use crate::console::layout::{Section, View};
use crate::console::user::{SignedIn, User};
use crate::console::widgets::{
    PAGE_SIZE, Severity, badge, call_link, count, duration, element_type_name, next_page_link,
    or_dash, row, size, table, tabs, url, words,
};
use crate::problem::Problem;
use crate::resources::elements;
use crate::state::State;

/// A title and a path.
type Tab = (&'static str, &'static str);

const ELEMENTS: Tab = ("Elements", "/console/network");
const REJECTS: Tab = ("Rejects", "/console/network/rejects");
const TRANSFERS: Tab = ("Transfers", "/console/network/files");
pub(super) const PAM: Tab = ("Application manager", "/console/network/pam");

/// A larger clock skew is highlighted. Retries and batching delay an event by less than this.
const SKEWED_MS: i64 = 10_000;
const SILENT_MS: i64 = 15 * 60_000;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct After<T> {
    pub after: Option<T>,
}

pub(super) fn view((title, path): Tab, content: Markup, next: Option<String>) -> View {
    let all = [ELEMENTS, REJECTS, TRANSFERS, PAM];
    let body = html! {
        .bar { h1 { "Network" } (tabs(&all.map(|(name, own)| (name, own.to_owned(), own == path)))) }
        (content)
        (next_page_link(next.map(|next| url(path, &[("after", &next)]))))
    };
    View::new(Section::Network, title, body).refresh_every(5)
}

pub(crate) async fn elements(
    app: State,
    user: SignedIn,
    Form(page): Form<After<String>>,
) -> Result<View, Problem> {
    let mut elements = elements::list(&app, page.after.as_deref(), 4 * PAGE_SIZE + 1).await?;
    let next = truncate_page(&mut elements, 4 * PAGE_SIZE).map(|last| last.element_id.clone());
    let gaps = store::gaps::list(&app.store, None, None, None, 20).await?;
    let refused_rows = app.radius.refusals.list().into_iter().take(PAGE_SIZE).map(|sender| {
        let key = format!("{} {}", sender.address, sender.reason);
        let (datagrams, last) = (count(sender.count as i64), user.time(sender.last_time));
        row![key =>
            sender.address.to_string(), words(sender.reason), sender.detail, datagrams, last,
        ]
    });
    let content = html! {
        (element_table(&user, &elements))
        h2 { "Refused senders" }
        (table(&["Address", "Reason", "What to do", "Datagrams>", "Last"], refused_rows.collect(), "This instance has refused no sender since it started."))
        h2 { "Latest gaps" }
        (gap_table(&user, &gaps))
    };
    Ok(view(ELEMENTS, content, next))
}

fn element_table(user: &User, elements: &[Element]) -> Markup {
    let row = |element: &Element| {
        let (id, silent_ms) = (&element.element_id, config::now().ms_since(element.last_heard));
        let name = html! {
            a href=(url("/console/calls", &[("element", id)])) { bdi { (id) } }
            " " span.muted { (element.name.as_deref().unwrap_or_default()) }
        };
        let roles: Vec<_> =
            element.element_types.iter().map(|role| element_type_name(role)).collect();
        let heard = html! {
            (user.time(element.last_heard))
            @if silent_ms > SILENT_MS { " " (badge(Severity::Warn, &format!("silent for {}", duration(silent_ms)))) }
        };
        let skew = element.clock_skew_ms.map(|ms| {
            html! { @if ms.abs() > SKEWED_MS { (badge(Severity::Warn, &duration(ms))) } @else { (duration(ms)) } }
        });
        let gaps = format!("{} open, {} lost", count(element.open_gaps), count(element.lost_gaps));
        let gaps =
            (element.open_gaps + element.lost_gaps > 0).then(|| badge(Severity::Warn, &gaps));
        row![id =>
            name, roles.join(", "), or_dash(element.address.as_ref()), heard, or_dash(skew),
            count(element.events), count(element.duplicates), count(element.reboots), or_dash(gaps),
        ]
    };
    #[rustfmt::skip]
    let headings = ["Element", "Role", "Address", "Last heard", "Clock skew>", "Events>", "Duplicates>", "Reboots>", "Gaps>"];
    let empty = "No element has been heard yet. Add an `[[element]]` section, and point the element at this server's RADIUS port.";
    table(&headings, elements.iter().map(row).collect(), empty)
}

fn gap_table(user: &User, gaps: &[Gap]) -> Markup {
    let row = |gap: &Gap| {
        let status = match gap.status {
            GapStatus::Open => badge(Severity::Warn, "Open"),
            GapStatus::Filled => badge(Severity::Good, "Filled"),
            GapStatus::Lost => badge(Severity::Bad, "Lost"),
        };
        let numbers = html! { (gap.first) @if gap.last != gap.first { " to " (gap.last) } };
        let (opened, closed) = (user.time(gap.opened_at), user.time(gap.closed_at));
        row![gap.id =>
            gap.element_id, numbers, status, count(gap.missing), gap.requests, opened, closed,
        ]
    };
    let headings = [
        "Element",
        "Sequence numbers",
        "State",
        "Missing>",
        "Retransmit requests>",
        "Opened",
        "Closed",
    ];
    table(&headings, gaps.iter().map(row).collect(), "No sequence number is missing.")
}

pub(crate) async fn rejects(
    app: State,
    user: SignedIn,
    Form(page): Form<After<i64>>,
) -> Result<View, Problem> {
    let mut rejects =
        store::rejects::list(&app.store, &rejects::Filter::default(), page.after, PAGE_SIZE + 1)
            .await?;
    let next = truncate_page(&mut rejects, PAGE_SIZE).map(|last| last.id.to_string());
    let rows = rejects.iter().map(|reject| {
        let bytes = hex::encode(&reject.bytes[..reject.bytes.len().min(1024)]);
        row![reject.id =>
            user.time(reject.received_at),
            badge(Severity::Warn, &words(&reject.reason)),
            reject.source,
            or_dash(reject.element_id.as_ref()),
            or_dash(reject.bcid.map(|bcid| call_link(&bcid.to_string()))),
            html! { details { summary { (reject.detail) } p.bytes.mono { (bytes) } } },
        ]
    });
    let content = html! {
        @if !rejects.is_empty() { p.muted { "These events are stored but not billed. After the cause is corrected, " code { "rks replay" } " releases them." } }
        (table(&["Received", "Reason", "From", "Element", "Call", "Detail"], rows.collect(), "No event is held back from billing."))
    };
    Ok(view(REJECTS, content, next))
}

pub(crate) async fn files(
    app: State,
    user: SignedIn,
    Form(page): Form<After<i64>>,
) -> Result<View, Problem> {
    let mut all =
        store::files::list(&app.store, &files::Filter::default(), page.after, PAGE_SIZE + 1)
            .await?;
    let next = truncate_page(&mut all, PAGE_SIZE).map(|last| last.id.to_string());
    let rows = all.iter().map(|file| {
        let severity = match file.outcome {
            Outcome::Stored => Severity::Good,
            Outcome::Receiving => Severity::Live,
            _ => Severity::Bad,
        };
        let name = html! { bdi.mono { (file.name) } @if let Some(detail) = &file.detail { br; span.muted { (detail) } } };
        let sender = file.user.as_ref().map_or("import".to_owned(), |user| format!("{user}, by FTP"));
        row![file.id =>
            name, badge(severity, &words(file.outcome.as_str())), sender, user.time(file.started_at),
            or_dash(file.size.map(size)), count(file.events), count(file.damaged),
        ]
    });
    let empty = "No file has been received. Elements can upload over FTP if the configuration has an `[ftp]` section, and `rks import` reads files from disk.";
    let headings = ["File", "Outcome", "From", "Started", "Size>", "Events>", "Damaged>"];
    Ok(view(TRANSFERS, table(&headings, rows.collect(), empty), next))
}
