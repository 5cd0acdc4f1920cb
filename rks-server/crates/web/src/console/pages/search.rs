//! The call search form, and its translation into filters.

use std::net::IpAddr;

use config::filter::Filter;
use correlator::cdr::{BillTo, Direction, Status};
use correlator::numbering::Country;
use correlator::{Period, Time};
use em_codec::Bcid;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use maud::{Markup, html};
use serde::{Deserialize, Serialize};
use store::search::Cursor;

use crate::console::user::User;
use crate::console::widgets::select;
use crate::problem::Problem;

/// The fields of the search form, as they appear in the URL.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Search {
    q: Option<String>,
    from: Option<String>,
    to: Option<String>,
    /// The time zone of `from` and `to`, so that a shared link means the same in any time zone.
    zone: Option<String>,
    status: Option<Status>,
    kind: Option<String>,
    direction: Option<Direction>,
    answered: Option<bool>,
    bill_to: Option<BillTo>,
    country: Option<String>,
    longer: Option<String>,
    category: Option<String>,
    element: Option<String>,
    after: Option<String>,
}

impl Search {
    pub fn bcid(&self) -> Option<Bcid> {
        self.q.as_ref()?.trim_start_matches("0x").replace([' ', ':'], "").parse().ok()
    }

    pub fn is_empty(&self) -> bool {
        self.q.is_none() && self.filter_count() == 0
    }

    pub fn cursor(&self) -> Result<Option<Cursor>, Problem> {
        self.after.clone().map(Cursor::try_from).transpose().map_err(Problem::bad_request)
    }

    /// The URL of the same search under `path`, starting after the given cursor.
    pub fn url(&self, path: &str, after: Option<Cursor>) -> String {
        let search = Self { after: after.map(|cursor| cursor.to_string()), ..self.clone() };
        match serde_urlencoded::to_string(search).unwrap_or_default() {
            query if query.is_empty() => path.to_owned(),
            query => format!("{path}?{query}"),
        }
    }

    /// A call matches the search if it matches any of the returned filters.
    pub fn filters(&self, user: &User) -> Result<Vec<Filter>, Problem> {
        let zone = self.zone(user)?;
        let time =
            |text: &Option<String>| text.as_deref().map(|text| parse_time(text, &zone)).transpose();
        let length = |text: &String| text.parse().or_else(|_| format!("{text}s").parse::<Period>());
        let longer = (self.longer.as_ref().map(length).transpose())
            .map_err(|_| Problem::bad_request("a duration is written like `90s` or `10m`"))?;
        let country = self.country.as_deref().map(str::parse::<Country>).transpose();
        let base = Filter::default()
            .with("from", time(&self.from)?)
            .with("to", time(&self.to)?)
            .with("status", self.status.map(Status::as_str))
            .with("kind", self.kind.clone())
            .with("direction", self.direction.map(Direction::as_str))
            .with("answered", self.answered)
            .with("bill_to", self.bill_to.map(BillTo::as_str))
            .with("called_country", country.map_err(Problem::bad_request)?.map(|c| c.to_string()))
            .with("min_duration_ms", longer.map(Period::ms))
            .with("category", self.category.clone())
            .with("element_id", self.element.clone());
        // A call is listed once, by its primary record, unless the search is for a property that
        // only one half may have.
        let is_of_half = self.direction.is_some()
            || self.element.is_some()
            || self.status == Some(Status::Incomplete);
        let primary = base.clone().with("primary", (!is_of_half).then_some(true));
        let Some(text) = self.q.as_deref() else { return Ok(vec![primary]) };
        let number = primary.clone().with("number", Some(text));
        let is_number = text.parse::<IpAddr>().is_err() && number.check().is_ok();
        let others = [primary.with("icid", Some(text)), base.with("subscriber", Some(text))];
        let is_prefix = is_number && text.ends_with('*');
        Ok(others.into_iter().filter(|_| !is_prefix).chain(is_number.then_some(number)).collect())
    }

    pub fn form(&self, user: &User, path: &str) -> Markup {
        let zone = self.zone.as_deref().unwrap_or(user.preferences.zone_name());
        let any = ("", "Any");
        let answered = self.answered.map(|yes| yes.to_string()).unwrap_or_default();
        html! {
            form.search role="search" action=(path) {
                .box {
                    input #q type="search" name="q" value=[&self.q] aria-label="A number, a BCID, an ICID or an IP address"
                        placeholder="Number, BCID, ICID or IP address" autocomplete="off";
                    button.primary { "Search" }
                }
                details open[self.filter_count() > 0] {
                    summary { "Filters" @if self.filter_count() > 0 { " (" (self.filter_count()) ")" } }
                    .fields {
                        label { "From, " (zone) input type="datetime-local" name="from" value=[&self.from]; }
                        label { "Until" input type="datetime-local" name="to" value=[&self.to]; }
                        input type="hidden" name="zone" value=(zone);
                        (select("Status", "status", &[any, ("complete", "Complete"), ("incomplete", "Incomplete"), ("interim", "Interim")], self.status.map_or("", Status::as_str)))
                        (select("Kind", "kind", &[any, ("call", "Call"), ("multimedia", "Multimedia"), ("service", "Service")], self.kind.as_deref().unwrap_or_default()))
                        (select("Half", "direction", &[("", "Each call once"), ("originating", "Originating"), ("terminating", "Terminating")], self.direction.map_or("", Direction::as_str)))
                        (select("Answered", "answered", &[any, ("true", "Yes"), ("false", "No")], &answered))
                        (select("Billed to", "bill_to", &[any, ("subscriber", "Subscriber"), ("carrier", "Carrier"), ("called_party", "Called party")], self.bill_to.map_or("", BillTo::as_str)))
                        label { "Called country" input name="country" value=[&self.country] placeholder="GB"; }
                        label { "At least" input name="longer" value=[&self.longer] placeholder="10m"; }
                        label { "Category" input name="category" value=[&self.category] placeholder="emergency"; }
                        label { "Element" input name="element" value=[&self.element] placeholder="11001"; }
                        .buttons { button { "Apply" } a href=(path) { "Clear" } }
                    }
                }
            }
        }
    }

    fn filter_count(&self) -> usize {
        let texts = [
            &self.from,
            &self.to,
            &self.kind,
            &self.longer,
            &self.category,
            &self.element,
            &self.country,
        ]
        .map(Option::is_some);
        texts
            .into_iter()
            .chain([
                self.status.is_some(),
                self.direction.is_some(),
                self.answered.is_some(),
                self.bill_to.is_some(),
            ])
            .filter(|is_set| *is_set)
            .count()
    }

    fn zone(&self, user: &User) -> Result<TimeZone, Problem> {
        let named = self.zone.as_deref().map(TimeZone::get).transpose();
        Ok(named
            .map_err(|_| Problem::bad_request("unknown time zone"))?
            .unwrap_or_else(|| user.preferences.zone.clone()))
    }
}

fn parse_time(text: &str, zone: &TimeZone) -> Result<Time, Problem> {
    let local = text
        .parse::<DateTime>()
        .ok()
        .filter(|time| time.year() >= 1900)
        .and_then(|time| zone.to_timestamp(time).ok());
    local
        .map(Time::from)
        .ok_or_else(|| Problem::bad_request("a time is written like `2026-07-01T16:00`"))
}
