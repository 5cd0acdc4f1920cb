//! The configuration of one `[[fraud.rule]]`, which is validated as it is read.

use jiff::civil::{Time as TimeOfDay, Weekday};
use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::metric::Metric;
use super::observation::ObservedCall;
use crate::numbering::{Country, Number, Pattern, number_key};
use crate::time::{Period, Time};
use crate::toml_file::List;

/// The maximum number of calls remembered for each number and rule. It bounds memory, and therefore
/// also the highest count that a rule can use as a threshold.
pub(super) const MAX_CALLS: usize = 2000;

const DAYS: [&str; 7] =
    ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];

/// The severity of an alert.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Level {
    /// The rule's `warning` threshold was reached.
    Warning,
    /// The rule's `critical` threshold was reached.
    Critical,
}

impl Level {
    /// `warning` or `critical`.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Warning => "warning",
            Self::Critical => "critical",
        }
    }
}

/// What to measure, of which calls, and when to raise an alert.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "RuleConfig")]
pub struct Rule {
    pub(super) name: String,
    pub(super) metric: Metric,
    pub(super) quiet_ms: i64,
    short_ms: i64,
    window_ms: i64,
    warning: Option<i64>,
    critical: Option<i64>,
    called_prefixes: Vec<Pattern>,
    called_countries: Vec<Country>,
    international: Option<bool>,
    exempt: Vec<Pattern>,
    hours: Vec<(TimeOfDay, TimeOfDay)>,
    weekdays: Vec<Weekday>,
    zone: TimeZone,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RuleConfig {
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
    called_country: List<Country>,
    international: Option<bool>,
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
    /// The rule's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether the rule selects calls by country, which for most numbers requires a numbering plan.
    pub fn needs_plan(&self) -> bool {
        self.international.is_some() || !self.called_countries.is_empty()
    }

    pub(super) fn window_ms(&self) -> i64 {
        self.window_ms
    }

    /// The rule's thresholds, lowest first.
    pub(super) fn thresholds(&self) -> impl DoubleEndedIterator<Item = (Level, i64)> {
        let both = [(Level::Warning, self.warning), (Level::Critical, self.critical)];
        both.into_iter().filter_map(|(level, threshold)| Some((level, threshold?)))
    }

    /// Whether a call, in its current state, contributes to the rule's metric.
    pub(super) fn counts(&self, number: &str, call: &ObservedCall) -> bool {
        let is_short = || call.duration_ms.is_some_and(|ms| ms < self.short_ms);
        (self.metric != Metric::ShortCalls || is_short()) && self.covers(&call.line(number), call)
    }

    /// Whether a call passes the rule's filters, so that it may contribute now or in a later state.
    pub(super) fn covers(&self, line: &Number, call: &ObservedCall) -> bool {
        let called = call.destination();
        let local = || self.zone.to_datetime(Time::from_unix_ms(call.start).timestamp());
        let is_within = |(from, to): &(TimeOfDay, TimeOfDay)| {
            let time = local().time();
            if from < to { *from <= time && time < *to } else { *from <= time || time < *to }
        };
        self.international.is_none_or(|wanted| called.is_abroad() == wanted)
            && any(&self.called_countries, |country| called.country() == Some(*country))
            && (self.called_prefixes.is_empty()
                || Pattern::any_matches(&self.called_prefixes, &called))
            && any(&self.hours, is_within)
            && any(&self.weekdays, |day| *day == local().weekday())
            && !Pattern::any_matches(&self.exempt, line)
    }
}

/// An empty list sets no condition.
fn any<T>(list: &[T], holds: impl Fn(&T) -> bool) -> bool {
    list.is_empty() || list.iter().any(holds)
}

impl TryFrom<RuleConfig> for Rule {
    type Error = String;

    fn try_from(config: RuleConfig) -> Result<Self, String> {
        let name = config.name.clone();
        config.check().map_err(|error| format!("the rule {name:?}: {error}"))
    }
}

impl RuleConfig {
    fn check(self) -> Result<Rule, String> {
        let metric = self.metric;
        let value = |threshold| match threshold {
            Threshold::Number(0) => Err("a threshold must be 1 or more".to_owned()),
            Threshold::Number(count) if metric.is_duration() || count as usize <= MAX_CALLS => {
                Ok(i64::from(count))
            }
            Threshold::Number(_) => Err(format!("a count threshold may be at most {MAX_CALLS}")),
            Threshold::Length(length) if metric.is_duration() => Ok((length.ms() / 1000).max(1)),
            Threshold::Length(_) => Err("this metric is a count, and not a length of time".into()),
        };
        let (warning, critical) =
            (self.warning.map(value).transpose()?, self.critical.map(value).transpose()?);
        match (warning, critical) {
            _ if self.name.is_empty() || self.name.contains(char::is_control) => {
                return Err("`name` must not be empty or contain control characters".into());
            }
            (None, None) => return Err("a rule needs `warning`, `critical` or both".into()),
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
            called_countries: self.called_country.0,
            international: self.international,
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

/// Parses a prefix. Punctuation is ignored, so a lone `+` is refused: it would match every call.
fn prefix(text: &str) -> Result<Pattern, String> {
    let pattern = Pattern::new(text, true).filter(|_| is_dialled(&number_key(text)));
    let any = text.is_empty().then(Pattern::any);
    pattern.or(any).ok_or_else(|| format!("the prefix {text:?} is not digits"))
}

fn exempt(text: &str) -> Result<Pattern, String> {
    let number = text.strip_suffix('*').unwrap_or(text);
    let pattern = Pattern::new(number, number != text).filter(|_| is_dialled(&number_key(number)));
    pattern
        .map(Pattern::of_lines)
        .ok_or_else(|| format!("{text:?} is not a number, or a prefix followed by `*`"))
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
