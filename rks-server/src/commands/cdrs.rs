//! `rks cdrs`: lists CDRs or open calls, or shows one CDR with its events.

use std::io::{Write, stdout};

use anyhow::Result;
use clap::Args;
use correlator::Period;
use em_codec::Bcid;
use serde_json::{Value, json};

use super::client::{Client, Target};
use super::filter_args::FilterArgs;
use super::output::{self, text};

#[derive(Args)]
pub(super) struct Cdrs {
    /// Show the CDR and the events of the call with this Billing Correlation ID
    bcid: Option<Bcid>,
    /// List the open calls, which do not have their final CDR yet
    #[arg(long)]
    open: bool,
    /// List one CDR for each call instead of one for each half. The same as --primary
    #[arg(long, conflicts_with = "primary")]
    once: bool,
    /// Only calls that lasted at least this long, such as 30m
    #[arg(long, value_name = "LENGTH", conflicts_with = "min_duration_ms")]
    min_duration: Option<Period>,
    /// The maximum number of calls to list
    #[arg(long, short = 'n', default_value = "20")]
    limit: std::num::NonZeroUsize,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    filter: FilterArgs,
    #[command(flatten)]
    target: Target,
}

impl Cdrs {
    pub fn run(self) -> Result<()> {
        let client = self.target.connect()?;
        if let Some(bcid) = self.bcid {
            let record = client.get(&format!("/v1/cdrs/{bcid}"), &[])?;
            return if self.json {
                output::print_json(&record)
            } else {
                print_one(&client, bcid, &record)
            };
        }
        let FilterArgs(mut query) = self.filter;
        query.extend(self.once.then(|| ("primary", "true".to_owned())));
        query.extend(self.min_duration.map(|length| ("min_duration_ms", length.ms().to_string())));
        let path = if self.open { "/v1/calls" } else { "/v1/cdrs" };
        let (items, next) = client.list(path, &query, self.limit.get())?;
        if self.json {
            return output::print_json(&json!({"items": items, "next": next}));
        }
        if items.is_empty() {
            let hint = if self.open {
                ""
            } else {
                " A call that has just ended is still listed by --open."
            };
            return Ok(writeln!(stdout(), "No calls found.{hint}")?);
        }
        print_list(&items)?;
        if !next.is_null() {
            writeln!(stdout(), "There are more results. Raise --limit to see them.")?;
        }
        Ok(())
    }
}

fn print_list(records: &[Value]) -> Result<()> {
    let heading =
        ["START", "CALLING", "CALLED", "DURATION", "BILLABLE", "STATUS", "BCID", "BILL TO"];
    output::print_rows(heading, records, |record| {
        let [start, calling, called, status, bcid] =
            ["start_time", "calling_number", "called_number", "status", "bcid"]
                .map(|field| text(&record[field]));
        let duration = output::duration(&record["duration_ms"]);
        let billable = if record["billable"] == true { "yes" } else { "no" };
        [
            start,
            calling,
            called,
            duration,
            billable.to_owned(),
            status,
            bcid,
            text(&record["bill_to"]),
        ]
    })
}

fn print_one(client: &Client, bcid: Bcid, record: &Value) -> Result<()> {
    let mut out = output::table();
    for (field, value) in record.as_object().into_iter().flatten() {
        match value {
            Value::Array(items) => {
                items.iter().try_for_each(|item| writeln!(out, "{field}\t{}", text(item)))?
            }
            _ if value.is_null() || *value == json!({}) => {}
            _ => writeln!(out, "{field}\t{}", text(value))?,
        }
    }
    writeln!(out)?;
    out.flush()?;
    let events = client.get(&format!("/v1/cdrs/{bcid}/events"), &[])?;
    let columns = [
        ("TIME", "time"),
        ("EVENT", "type"),
        ("ELEMENT", "element_id"),
        ("TYPE", "element_type"),
        ("SEQUENCE", "sequence"),
    ];
    output::print_fields(columns, output::items(&events["items"]))
}
