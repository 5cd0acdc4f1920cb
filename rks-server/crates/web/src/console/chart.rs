//! Charts over time, as SVG. The labels are HTML, so that they keep their size at any width.

use correlator::Time;
use maud::{Markup, html};

use super::user::User;
use super::widgets::{Severity, count};

/// The height of the plot in SVG units. Each interval is 10 units wide.
const HEIGHT: f64 = 100.0;

pub(super) struct Chart<'a> {
    pub title: &'a str,
    /// The figure for the whole period.
    pub total: String,
    pub severity: Severity,
    /// The start of the first interval.
    pub first: Time,
    pub interval_ms: i64,
    /// One value for each interval. A percentage is `None` for an interval without calls.
    pub values: Vec<Option<i64>>,
    pub is_percentage: bool,
}

impl Chart<'_> {
    pub fn render(&self, user: &User) -> Markup {
        let max = self.values.iter().flatten().copied().max().unwrap_or(0);
        let top = if self.is_percentage { 100 } else { round_up(max) };
        let show = |value: i64| if self.is_percentage { format!("{value}%") } else { count(value) };
        let y = |value: i64| HEIGHT - HEIGHT * value.max(0) as f64 / top as f64;
        let span_ms = self.interval_ms * self.values.len() as i64;
        let pattern = if span_ms > 86_400_000 { "%-d %b" } else { "%H:%M" };
        let when = |index: usize, pattern| {
            user.format(self.first.plus_ms(self.interval_ms * index as i64), pattern)
        };
        let (intervals, width) = (self.values.len(), self.values.len() * 10);
        let points =
            self.values.iter().enumerate().filter_map(|(index, value)| {
                Some(format!("{},{:.1}", index * 10 + 5, y((*value)?)))
            });
        let points: Vec<_> = points.collect();
        html! {
            figure.card.chart.(self.severity) {
                figcaption { span { (self.title) } strong { (self.total) } }
                .scale aria-hidden="true" { span { (show(top)) } span { (show(top / 2)) } span { "0" } }
                svg viewBox={ "0 0 " (width) " " (HEIGHT) } preserveAspectRatio="none" role="img"
                    aria-label={ (self.title) ": " (self.total) ", and at most " (show(max)) " in one interval" } {
                    path.grid d={ "M0 0H" (width) "M0 50H" (width) "M0 100H" (width) } {}
                    @if self.is_percentage {
                        // The first point is repeated, so that a single point shows as a dot.
                        polyline points=(points.first().into_iter().chain(&points).cloned().collect::<Vec<_>>().join(" ")) {}
                    }
                    @for (index, value) in self.values.iter().enumerate() {
                        g {
                            title { (when(index, "%-d %b %H:%M")) ": " (value.map_or("no calls".to_owned(), show)) }
                            rect.hover x=(index * 10) y="0" width="10" height=(HEIGHT) {}
                            @if let Some(value) = value.filter(|value| !self.is_percentage && *value > 0) {
                                @let y = y(value).min(HEIGHT - 1.5);
                                rect.bar x=(index * 10 + 1) y=(format!("{y:.1}")) width="8" height=(format!("{:.1}", HEIGHT - y)) {}
                            }
                        }
                    }
                }
                .axis aria-hidden="true" { @for index in [0, intervals / 2, intervals] { span { (when(index, pattern)) } } }
            }
        }
    }
}

/// Rounds the top of the scale up, so that its midpoint is also a whole number.
fn round_up(max: i64) -> i64 {
    let steps = (0..17).flat_map(|power| [2, 4, 6, 8, 10].map(|step| step * 10i64.pow(power)));
    steps.into_iter().find(|top| *top >= max).unwrap_or(max)
}
