//! Counts the packets of a capture, or the lines of a `detail` file, by class and by reason.

use std::fmt::Write;

use serde::Serialize;
use utoipa::ToSchema;

use super::item::{Class, Span};
use super::{capture, detail};

/// The most reasons that are listed for each class. The totals include the unlisted reasons.
const MAX_REASONS: usize = 8;

/// The packets of a capture, or the lines of a `detail` file, counted by class.
#[derive(Serialize, ToSchema)]
pub struct Counts {
    /// `packet` or `line`.
    unit: &'static str,
    /// The number of packets or lines that held event messages, or a part of an event message.
    read: u64,
    /// The number of packets or lines that are unrelated to event messages.
    not_ours: u64,
    /// The number of packets or lines that were skipped, although they may have held event
    /// messages.
    pub not_understood: u64,
    #[serde(skip)]
    unrelated: Reasons,
    #[serde(skip)]
    problems: Reasons,
}

impl Counts {
    /// Returns `None` for a format that holds only event messages.
    pub fn for_format(format: &str) -> Option<Self> {
        let unit = match format {
            capture::FORMAT => "packet",
            detail::FORMAT => "line",
            _ => return None,
        };
        let (unrelated, problems) = Default::default();
        Some(Self { unit, read: 0, not_ours: 0, not_understood: 0, unrelated, problems })
    }

    pub fn add(&mut self, class: &Class, span: Span) {
        match class {
            Class::Read => self.read += span.count,
            Class::NotOurs(kind) => {
                self.not_ours += span.count;
                self.unrelated.add(kind, span);
            }
            Class::NotUnderstood(reason) => {
                self.not_understood += span.count;
                self.problems.add(reason, span);
            }
        }
    }

    /// Names the start of `span`, such as "packet 7".
    pub fn location(&self, span: Span) -> String {
        format!("{} {}", self.unit, span.first)
    }

    /// Describes what was not understood, with the first location of each reason.
    pub(super) fn problems(&self) -> Option<String> {
        let total = self.read + self.not_ours + self.not_understood;
        let list = self.problems.list("; ", |reason, span| match span.count {
            1 => format!("{reason} ({})", self.location(span)),
            count => format!("{reason} ({} and {} more)", self.location(span), count - 1),
        })?;
        Some(format!("{} of {total} {}s not understood: {list}", self.not_understood, self.unit))
    }

    /// Describes what the file holds other than event messages.
    pub fn other_content(&self) -> String {
        match self.unrelated.list(", ", |kind, span| format!("{kind} ({})", span.count)) {
            Some(list) => format!("its {}s are {list}", self.unit),
            None => format!("it has no {}s", self.unit),
        }
    }
}

#[derive(Default)]
struct Reasons {
    named: Vec<(String, Span)>,
    unnamed: u64,
}

impl Reasons {
    fn add(&mut self, reason: &str, span: Span) {
        if let Some((_, known)) = self.named.iter_mut().find(|(known, _)| known == reason) {
            known.extend(span);
        } else if self.named.len() < MAX_REASONS {
            self.named.push((reason.to_owned(), span));
        } else {
            self.unnamed += span.count;
        }
    }

    fn list(&self, separator: &str, show: impl Fn(&str, Span) -> String) -> Option<String> {
        let shown: Vec<_> = self.named.iter().map(|(reason, span)| show(reason, *span)).collect();
        let mut list = shown.join(separator);
        if self.unnamed > 0 {
            let _ = write!(list, "{separator}and {} of other kinds", self.unnamed);
        }
        Some(list).filter(|list| !list.is_empty())
    }
}
