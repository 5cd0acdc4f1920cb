//! One `[[fraud.rule]]`, checked as it is read.

use jiff::civil::{Time as TimeOfDay, Weekday};
use jiff::tz::TimeZone;
use serde::Deserialize;

use super::history::{MAX_CALLS, Seen};
use super::{Level, Metric};
use crate::toml_file::List;
use crate::{Period, Time, number_key};

const DAYS: [&str; 7] =
    ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];

/// What to measure, of which calls, and when to raise an alert.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "Written")]
pub struct Rule {
    pub(super) name: String,
    pub(super) metric: Metric,
    pub(super) quiet_ms: i64,
    short_ms: i64,
    window_ms: i64,
    warning: Option<i64>,
    critical: Option<i64>,
    called_prefixes: Vec<String>,
    exempt: Vec<String>,
    hours: Vec<(TimeOfDay, TimeOfDay)>,
    weekdays: Vec<Weekday>,
    zone: TimeZone,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    name: String,
    metric: Metric,
    window: Option<Period>,
    warning: Option<Threshold>,
    critical: Option<Threshold>,
    quiet: Option<Period>,
    short: Option<Period>,
    #[serde(default)]
    called_prefix: List<String>,
    #[serde(default)]
    exempt: List<String>,
    #[serde(default)]
    hours: List<String>,
    #[serde(default)]
    weekdays: List<String>,
    time_zone: Option<String>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "a threshold is a whole number, or a length of time such as \"2h\"")]
enum Threshold {
    Number(u32),
    Length(Period),
}

impl Rule {
    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    pub(super) fn window_ms(&self) -> i64 {
        self.window_ms
    }

    /// Lowest first.
    pub(super) fn thresholds(&self) -> impl DoubleEndedIterator<Item = (Level, i64)> {
        let both = [(Level::Warning, self.warning), (Level::Critical, self.critical)];
        both.into_iter().filter_map(|(level, threshold)| Some((level, threshold?)))
    }

    /// Whether a call, as it is now, adds to what the rule measures.
    pub(super) fn counts(&self, number: &str, call: &Seen) -> bool {
        let is_short = || call.duration_ms.is_some_and(|ms| ms < self.short_ms);
        (self.metric != Metric::ShortCalls || is_short()) && self.covers(number, call)
    }

    /// Whether a call may do so, now or in another state.
    pub(super) fn covers(&self, number: &str, call: &Seen) -> bool {
        let is_exempt = |exempt: &String| {
            exempt.strip_suffix('*').map_or(number == exempt, |prefix| number.starts_with(prefix))
        };
        let local = || self.zone.to_datetime(Time::from_unix_ms(call.start).timestamp());
        let is_within = |(from, to): &(TimeOfDay, TimeOfDay)| {
            let time = local().time();
            if from < to { *from <= time && time < *to } else { *from <= time || time < *to }
        };
        any(&self.called_prefixes, |prefix| call.called.starts_with(prefix))
            && any(&self.hours, is_within)
            && any(&self.weekdays, |day| *day == local().weekday())
            && !self.exempt.iter().any(is_exempt)
    }
}

/// An empty list sets no condition.
fn any<T>(list: &[T], holds: impl Fn(&T) -> bool) -> bool {
    list.is_empty() || list.iter().any(holds)
}

impl TryFrom<Written> for Rule {
    type Error = String;

    fn try_from(written: Written) -> Result<Self, String> {
        let name = written.name.clone();
        written.check().map_err(|mistake| format!("the rule {name:?}: {mistake}"))
    }
}

impl Written {
    fn check(self) -> Result<Rule, String> {
        let metric = self.metric;
        let value = |threshold| match threshold {
            Threshold::Number(0) => Err("a threshold must be 1 or more".to_owned()),
            Threshold::Number(count) if metric.is_duration() || count as usize <= MAX_CALLS => {
                Ok(i64::from(count))
            }
            Threshold::Number(_) => Err(format!("no more than {MAX_CALLS} calls are remembered")),
            Threshold::Length(length) if metric.is_duration() => Ok((length.ms() / 1000).max(1)),
            Threshold::Length(_) => Err("this metric is a count, and not a length of time".into()),
        };
        let (warning, critical) =
            (self.warning.map(value).transpose()?, self.critical.map(value).transpose()?);
        match (warning, critical) {
            _ if self.name.is_empty() || self.name.contains(char::is_control) => {
                return Err("its name must be plain text".into());
            }
            (None, None) => return Err("it needs `warning`, `critical` or both".into()),
            (Some(warning), Some(critical)) if warning > critical => {
                return Err("`warning` is above `critical`".into());
            }
            _ if self.window.is_some_and(|window| window.ms() == 0) => {
                return Err("`window` cannot be zero".into());
            }
            _ => {}
        }
        const HOUR_MS: i64 = 3_600_000;
        let zone = self.time_zone.map(|name| {
            jiff::fmt::temporal::DateTimeParser::new()
                .parse_time_zone(name.trim())
                .map_err(|_| format!("there is no time zone {name:?}"))
        });
        Ok(Rule {
            name: self.name,
            metric,
            quiet_ms: self.quiet.map_or(HOUR_MS, Period::ms),
            short_ms: self.short.map_or(3000, Period::ms),
            window_ms: if metric.has_window() {
                self.window.map_or(HOUR_MS, Period::ms)
            } else {
                60_000
            },
            warning,
            critical,
            called_prefixes: each(self.called_prefix, prefix)?,
            exempt: each(self.exempt, exempt)?,
            hours: each(self.hours, hours)?,
            weekdays: each(self.weekdays, weekday)?,
            zone: zone.transpose()?.unwrap_or(TimeZone::UTC),
        })
    }
}

fn each<T>(list: List<String>, read: fn(&str) -> Result<T, String>) -> Result<Vec<T>, String> {
    list.0.iter().map(|text| read(text.trim())).collect()
}

/// Marks are ignored, so a `+` alone would quietly stand for every call.
fn prefix(text: &str) -> Result<String, String> {
    let key = number_key(text);
    let is_valid = text.is_empty() || is_dialled(&key);
    is_valid.then(|| key.into_owned()).ok_or_else(|| format!("the prefix {text:?} is not digits"))
}

fn exempt(text: &str) -> Result<String, String> {
    let key = number_key(text);
    let is_valid = is_dialled(key.strip_suffix('*').unwrap_or(&key));
    is_valid
        .then(|| key.into_owned())
        .ok_or_else(|| format!("{text:?} is not a number, nor the start of one with `*` after it"))
}

fn is_dialled(key: &str) -> bool {
    let digits = key.strip_prefix(['*', '#']).unwrap_or(key);
    !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit())
}

fn hours(text: &str) -> Result<(TimeOfDay, TimeOfDay), String> {
    let time = |text: &str| {
        let (hour, minute) = text.trim().split_once(':').unwrap_or((text.trim(), "0"));
        let (hour, minute) = (hour.parse().ok()?, minute.parse().ok()?);
        TimeOfDay::new(if (hour, minute) == (24, 0) { 0 } else { hour }, minute, 0, 0).ok()
    };
    let range = text.split_once('-').and_then(|(from, to)| time(from).zip(time(to)));
    range.ok_or_else(|| format!("{text:?} is not a range of hours such as \"22:00-06:00\""))
}

fn weekday(text: &str) -> Result<Weekday, String> {
    let typed = text.to_lowercase();
    let index = DAYS.iter().position(|day| typed.len() >= 3 && day.starts_with(&typed));
    index
        .and_then(|index| Weekday::from_monday_zero_offset(index as i8).ok())
        .ok_or_else(|| format!("{text:?} is not a weekday such as \"sat\""))
}
