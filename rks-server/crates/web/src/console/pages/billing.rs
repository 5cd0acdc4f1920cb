//! The billing page: the daily reconciliation, consumers and batch files.

use maud::html;
use serde::Deserialize;
use store::readers::Kind;
use store::search::truncate_page;

use crate::console::form::Form;
use crate::console::layout::{Section, View};
use crate::console::user::SignedIn;
use crate::console::widgets::{
    Severity, badge, count, duration, next_page_link, row, size, table, url,
};
use crate::problem::Problem;
use crate::state::State;

const DAYS: usize = 14;
const BATCHES: usize = 20;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct BillingParams {
    /// The cursor in the list of batches.
    after: Option<i64>,
}

pub(crate) async fn page(
    app: State,
    user: SignedIn,
    Form(params): Form<BillingParams>,
) -> Result<View, Problem> {
    let (days, consumers, mut batches, progress) = tokio::try_join!(
        store::reconciliation::list(&app.store, None, DAYS),
        store::readers::list(&app.store, Kind::Consumer, None, 1000),
        store::batches::list(&app.store, None, params.after, BATCHES + 1),
        store::correlation::progress(&app.store),
    )?;
    let next = truncate_page(&mut batches, BATCHES)
        .map(|last| url("/console/billing", &[("after", &last.id.to_string())]));
    let day_rows = days.into_iter().map(|day| {
        let check = match day.difference {
            0 => badge(Severity::Good, "Balanced"),
            _ if day.unread > 0 => {
                badge(Severity::Bad, &format!("{} never read: replay this day", count(day.unread)))
            }
            difference => badge(Severity::Bad, &format!("Differs by {}", count(difference))),
        };
        let [in_cdrs, in_open_calls, duplicates, rejects, no_cdr] =
            [day.in_cdrs, day.in_open_calls, day.duplicates, day.rejects, day.no_cdr].map(count);
        let received = html! { strong { (count(day.received)) } };
        row![day.day =>
            day.day, received, in_cdrs, in_open_calls, duplicates, rejects, no_cdr, check,
        ]
    });
    let consumer_rows = consumers.into_iter().map(|consumer| {
        let behind = count((progress.position - consumer.position).max(0));
        let (moved, created) = (user.time(consumer.moved_at), user.time(consumer.created_at));
        row![consumer.name => consumer.name, count(consumer.position), behind, moved, created]
    });
    let batch_rows = batches.into_iter().map(|batch| {
        let delivery = match (batch.delivered_at, &batch.last_error) {
            (Some(_), _) => badge(Severity::Good, "Delivered"),
            (None, Some(error)) => {
                html! { (badge(Severity::Bad, "Failed")) " " span.muted { (error) } }
            }
            (None, None) => badge(Severity::Live, "Pending"),
        };
        let totals = batch.totals;
        let file = html! { span.mono title={ "SHA-256 " (totals.sha256) } { (totals.file) } };
        let positions =
            format!("{} to {}", count(totals.first_position), count(totals.last_position));
        let (made, length) = (user.time(batch.created_at), duration(totals.total_duration_ms));
        row![batch.id =>
            file, made, count(totals.records), length, positions, size(totals.bytes), delivery,
        ]
    });
    let body = html! {
        h1 { "Billing" }
        h2 { "Daily reconciliation" }
        p.muted { "Each row accounts for the event messages that arrived on one day (UTC). The five categories must add up to the number received." }
        (table(
            &["Day", "Received>", "= In CDRs>", "+ In open calls>", "+ Duplicates>", "+ Rejects>", "+ Without CDR>", "Check>"],
            day_rows.collect(),
            "No event has arrived yet.",
        ))
        h2 { "Consumers" }
        (table(
            &["Name", "Position>", "Lag>", "Last acknowledged", "Registered"],
            consumer_rows.collect(),
            "No consumer is registered. A billing system registers with `PUT /v1/consumers/NAME`.",
        ))
        h2 { "Batch files" }
        (table(
            &["File", "Created", "Records>", "Total duration>", "Positions>", "Size>", "Delivery"],
            batch_rows.collect(),
            "No batch has been created. Add an `[[export]]`, or run `rks export`.",
        ))
        (next_page_link(next))
    };
    Ok(View::new(Section::Billing, "Billing", body).refresh_every(5))
}
