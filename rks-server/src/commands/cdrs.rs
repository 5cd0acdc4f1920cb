use std::io::{Write, stdout};

use anyhow::Result;
use clap::Args;
use correlator::{Period, Time};
use em_codec::Bcid;
use serde_json::{Value, json};

use super::client::{Client, Target};
use super::output::{self, text};

#[derive(Args)]
pub(super) struct Cdrs {
    /// Show this one call, with its events
    bcid: Option<Bcid>,
    /// List the calls that await their record
    #[arg(long)]
    open: bool,
    /// Calls from this number
    #[arg(long, alias = "calling", value_name = "NUMBER")]
    calling_number: Option<String>,
    /// Calls to this number
    #[arg(long, alias = "called", value_name = "NUMBER")]
    called_number: Option<String>,
    /// Calls to numbers that start like this
    #[arg(long, value_name = "DIGITS")]
    called_prefix: Option<String>,
    /// Calls charged to this number
    #[arg(long, alias = "charge", value_name = "NUMBER")]
    charge_number: Option<String>,
    /// Calls that started at or after this time, such as 2026-07-01 or 2026-07-01T16:00:00Z
    #[arg(long, value_name = "TIME")]
    from: Option<Time>,
    /// Calls that started before this time
    #[arg(long, value_name = "TIME")]
    to: Option<Time>,
    /// Records with this status
    #[arg(long, value_parser = ["interim", "complete", "incomplete"])]
    status: Option<String>,
    /// Calls of this category, such as emergency
    #[arg(long)]
    category: Option<String>,
    /// Calls that lasted at least this long, such as 30m
    #[arg(long, value_name = "LENGTH")]
    min_duration: Option<Period>,
    /// Calls that ended with this cause code
    #[arg(long, value_name = "CODE")]
    cause: Option<u32>,
    /// Calls over this trunk group
    #[arg(long, value_name = "NUMBER")]
    trunk_group: Option<String>,
    /// Calls of which this element sent an event
    #[arg(long, value_name = "ID")]
    element_id: Option<String>,
    /// Calls with this IMS charging identifier
    #[arg(long)]
    icid: Option<String>,
    /// Calls of the subscriber with this IP address
    #[arg(long, value_name = "ADDRESS")]
    subscriber: Option<String>,
    /// Calls with at least this Reservation-Priority
    #[arg(long, value_name = "LEVEL")]
    min_reservation_priority: Option<u8>,
    /// Only billable calls
    #[arg(long)]
    billable: bool,
    /// The most to list
    #[arg(long, short = 'n', default_value = "20")]
    limit: std::num::NonZeroUsize,
    /// Print JSON
    #[arg(long)]
    json: bool,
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
        let filters = [
            ("calling_number", self.calling_number),
            ("called_number", self.called_number),
            ("called_prefix", self.called_prefix),
            ("charge_number", self.charge_number),
            ("from", self.from.map(|time| time.to_string())),
            ("to", self.to.map(|time| time.to_string())),
            ("status", self.status),
            ("category", self.category),
            ("min_duration_ms", self.min_duration.map(|length| length.ms().to_string())),
            ("cause", self.cause.map(|code| code.to_string())),
            ("trunk_group", self.trunk_group),
            ("element_id", self.element_id),
            ("icid", self.icid),
            ("subscriber", self.subscriber),
            (
                "min_reservation_priority",
                self.min_reservation_priority.map(|level| level.to_string()),
            ),
            ("billable", self.billable.then(|| "true".to_owned())),
        ];
        let query: Vec<_> =
            filters.into_iter().filter_map(|(name, value)| Some((name, value?))).collect();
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
            writeln!(stdout(), "There are more: raise --limit.")?;
        }
        Ok(())
    }
}

fn print_list(records: &[Value]) -> Result<()> {
    let heading = ["START", "CALLING", "CALLED", "DURATION", "BILLABLE", "STATUS", "BCID"];
    output::print_rows(heading, records, |record| {
        let [start, calling, called, status, bcid] =
            ["start_time", "calling_number", "called_number", "status", "bcid"]
                .map(|field| text(&record[field]));
        let duration = output::duration(&record["duration_ms"]);
        let billable = if record["billable"] == true { "yes" } else { "no" };
        [start, calling, called, duration, billable.to_owned(), status, bcid]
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
