//! Accounts for every packet of a capture and every line of a `detail` file.

use std::fmt::Write;

use serde::Serialize;
use utoipa::ToSchema;

use super::{Class, Span};

/// How many reasons of each class are named. The totals count the others too.
const MAX_REASONS: usize = 8;

/// What became of the packets of a capture, or of the lines of a `detail` file.
#[derive(Serialize, ToSchema)]
pub struct Counts {
    /// `packet` or `line`.
    unit: &'static str,
    /// They held event messages, or a part of one.
    read: u64,
    /// They were understood, and held nothing for a record keeping server.
    not_ours: u64,
    /// They may have held event messages, and were skipped.
    pub not_understood: u64,
    #[serde(skip)]
    foreign: Reasons,
    #[serde(skip)]
    problems: Reasons,
}

impl Counts {
    /// `None` for a format that consists of event messages alone.
    pub fn for_format(format: &str) -> Option<Self> {
        let unit = match format {
            super::capture::FORMAT => "packet",
            super::detail::FORMAT => "line",
            _ => return None,
        };
        let (foreign, problems) = Default::default();
        Some(Self { unit, read: 0, not_ours: 0, not_understood: 0, foreign, problems })
    }

    pub fn add(&mut self, class: &Class, span: Span) {
        match class {
            Class::Read => self.read += span.count,
            Class::NotOurs(kind) => {
                self.not_ours += span.count;
                self.foreign.add(kind, span);
            }
            Class::NotUnderstood(reason) => {
                self.not_understood += span.count;
                self.problems.add(reason, span);
            }
        }
    }

    /// Such as "packet 7".
    pub fn place(&self, span: Span) -> String {
        format!("{} {}", self.unit, span.first)
    }

    /// What was not understood, and where to find the first of each kind.
    pub fn problems(&self) -> Option<String> {
        let total = self.read + self.not_ours + self.not_understood;
        let list = self.problems.list("; ", |reason, span| match span.count {
            1 => format!("{reason} ({})", self.place(span)),
            count => format!("{reason} ({} and {} more)", self.place(span), count - 1),
        })?;
        Some(format!("{} of {total} {}s not understood: {list}", self.not_understood, self.unit))
    }

    /// What a file holds instead of event messages.
    pub fn other_content(&self) -> String {
        match self.foreign.list(", ", |kind, span| format!("{kind} ({})", span.count)) {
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
