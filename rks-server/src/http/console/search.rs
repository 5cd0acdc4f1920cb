//! The search form, and what its fields ask of the store.

use std::net::IpAddr;

use correlator::cdr::{Direction, Status};
use correlator::{Period, Time, number_key};
use em_codec::Bcid;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use maud::{Markup, html};
use serde::{Deserialize, Serialize};

use super::reader::Reader;
use super::widgets::select;
use crate::filter::Filter;
use crate::http::Problem;
use crate::store::search::Place;

/// As it stands in the URL.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Search {
    q: Option<String>,
    from: Option<String>,
    to: Option<String>,
    /// That of `from` and `to`, so that a link means the same to a reader elsewhere.
    zone: Option<String>,
    status: Option<Status>,
    kind: Option<String>,
    direction: Option<Direction>,
    answered: Option<bool>,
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
        self.q.is_none() && self.narrowings() == 0
    }

    pub fn place(&self) -> Result<Option<Place>, Problem> {
        self.after.clone().map(Place::try_from).transpose().map_err(Problem::bad_request)
    }

    /// The same search at another path, from another place.
    pub fn link(&self, path: &str, after: Option<Place>) -> String {
        let search = Self { after: after.map(|place| place.to_string()), ..self.clone() };
        match serde_urlencoded::to_string(search).unwrap_or_default() {
            query if query.is_empty() => path.to_owned(),
            query => format!("{path}?{query}"),
        }
    }

    /// A call is found if it passes any of them.
    pub fn filters(&self, reader: &Reader) -> Result<Vec<Filter>, Problem> {
        let zone = self.zone(reader)?;
        let time =
            |text: &Option<String>| text.as_deref().map(|text| read_time(text, &zone)).transpose();
        let length = |text: &String| text.parse().or_else(|_| format!("{text}s").parse::<Period>());
        let base = Filter {
            from: time(&self.from)?,
            to: time(&self.to)?,
            status: self.status,
            kind: self.kind.clone(),
            direction: self.direction,
            answered: self.answered,
            min_duration_ms: (self.longer.as_ref().map(length).transpose())
                .map_err(|_| Problem::bad_request("a duration is written like `90s` or `10m`"))?
                .map(Period::ms),
            category: self.category.clone(),
            element_id: self.element.clone(),
            ..Filter::default()
        };
        let Some(typed) = &self.q else { return Ok(vec![base]) };
        let text = Some(typed.clone());
        let mut filters = vec![
            Filter { icid: text.clone(), ..base.clone() },
            Filter { subscriber: text, ..base.clone() },
        ];
        let (number, is_prefix) =
            typed.strip_suffix('*').map_or((typed.as_str(), false), |start| (start, true));
        let keys = if typed.parse::<IpAddr>().is_ok() { Vec::new() } else { spellings(number) };
        if is_prefix && !keys.is_empty() {
            filters.clear();
        }
        for key in keys {
            let (whole, start) = if is_prefix { (None, Some(key)) } else { (Some(key), None) };
            filters.extend([
                Filter {
                    calling_number: whole.clone(),
                    calling_prefix: start.clone(),
                    ..base.clone()
                },
                Filter {
                    called_number: whole.clone(),
                    called_prefix: start.clone(),
                    ..base.clone()
                },
                Filter { charge_number: whole, charge_prefix: start, ..base.clone() },
            ]);
        }
        Ok(filters)
    }

    pub fn form(&self, reader: &Reader, path: &str) -> Markup {
        let zone = self.zone.as_deref().unwrap_or(reader.preferences.zone_name());
        let any = ("", "Any");
        let answered = self.answered.map(|yes| yes.to_string()).unwrap_or_default();
        html! {
            form.search role="search" action=(path) {
                .box {
                    input #q type="search" name="q" value=[&self.q] aria-label="A number, a BCID, an ICID or an IP address"
                        placeholder="Number, BCID, ICID or IP address" autocomplete="off";
                    button.primary { "Search" }
                }
                details open[self.narrowings() > 0] {
                    summary { "Filters" @if self.narrowings() > 0 { " (" (self.narrowings()) ")" } }
                    .fields {
                        label { "From, " (zone) input type="datetime-local" name="from" value=[&self.from]; }
                        label { "Until" input type="datetime-local" name="to" value=[&self.to]; }
                        input type="hidden" name="zone" value=(zone);
                        (select("Status", "status", &[any, ("complete", "Complete"), ("incomplete", "Incomplete"), ("interim", "Interim")], self.status.map_or("", Status::as_str)))
                        (select("Kind", "kind", &[any, ("call", "Call"), ("multimedia", "Multimedia"), ("service", "Service")], self.kind.as_deref().unwrap_or_default()))
                        (select("Half", "direction", &[any, ("originating", "Originating"), ("terminating", "Terminating")], self.direction.map_or("", Direction::as_str)))
                        (select("Answered", "answered", &[any, ("true", "Yes"), ("false", "No")], &answered))
                        label { "At least" input name="longer" value=[&self.longer] placeholder="10m"; }
                        label { "Category" input name="category" value=[&self.category] placeholder="emergency"; }
                        label { "Element" input name="element" value=[&self.element] placeholder="11001"; }
                        .buttons { button { "Apply" } a href=(path) { "Clear" } }
                    }
                }
            }
        }
    }

    fn narrowings(&self) -> usize {
        let texts = [&self.from, &self.to, &self.kind, &self.longer, &self.category, &self.element]
            .map(Option::is_some);
        texts
            .into_iter()
            .chain([self.status.is_some(), self.direction.is_some(), self.answered.is_some()])
            .filter(|is_set| *is_set)
            .count()
    }

    fn zone(&self, reader: &Reader) -> Result<TimeZone, Problem> {
        let named = self.zone.as_deref().map(TimeZone::get).transpose();
        Ok(named
            .map_err(|_| Problem::bad_request("there is no such time zone"))?
            .unwrap_or_else(|| reader.preferences.zone.clone()))
    }
}

fn read_time(text: &str, zone: &TimeZone) -> Result<Time, Problem> {
    let local = text
        .parse::<DateTime>()
        .ok()
        .filter(|time| time.year() >= 1900)
        .and_then(|time| zone.to_timestamp(time).ok());
    local
        .map(Time::from)
        .ok_or_else(|| Problem::bad_request("a time is written like `2026-07-01T16:00`"))
}

/// The ways in which elements may have sent a number that someone has typed. Empty if it is none.
fn spellings(typed: &str) -> Vec<String> {
    let user = typed
        .split(['@', ';'])
        .next()
        .unwrap_or_default()
        .trim_start_matches("tel:")
        .trim_start_matches("sip:");
    // Word processors and address books have marks of their own, some of them invisible.
    let is_mark = |c: char| {
        c.is_whitespace()
            || "/\u{2010}\u{2011}\u{2012}\u{2013}\u{2014}\u{202a}\u{202c}\u{202d}\u{200e}"
                .contains(c)
    };
    let plain = user.replace("(0)", "").replace(is_mark, "");
    let key = number_key(&plain).into_owned();
    if key.is_empty() {
        return Vec::new();
    }
    let mut all = vec![key.clone()];
    let abroad = ["011", "00"]
        .iter()
        .find_map(|code| key.strip_prefix(code))
        .or(plain.starts_with('+').then_some(&key));
    let full = abroad.filter(|digits| !digits.is_empty()).unwrap_or(&key);
    if abroad.is_some() {
        all.extend([full.to_owned(), format!("00{full}"), format!("011{full}")]);
    }
    // The North American plan, where the country code is also what is dialled for a trunk.
    match full.strip_prefix('1') {
        Some(national) if national.len() == 10 => all.push(national.to_owned()),
        None if full.len() == 10 && abroad.is_none() => all.push(format!("1{full}")),
        _ => {}
    }
    all.sort();
    all.dedup();
    all
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_is_found_however_it_is_typed() {
        for (typed, sent) in [
            ("(201) 555-0101", "2015550101"),
            ("201.555.0101", "12015550101"),
            ("+1 201\u{a0}555\u{2011}0101", "2015550101"),
            ("sip:+12015550101@example.net;user=phone", "2015550101"),
            ("+44 (0)20 7946 0000", "011442079460000"),
            ("0044 20 7946 0000", "442079460000"),
            ("*86", "*86"),
        ] {
            assert!(spellings(typed).contains(&sent.to_owned()), "{typed}");
        }
        assert_eq!(spellings("+ -"), [""; 0]);
    }
}
