//! The `detail` files of FreeRADIUS 2, 3 and 4. A record is a header line of the operator's
//! choice, indented lines of attributes, and a blank line.

mod dictionary;
mod lines;
mod record;
mod syntax;

use std::io::Read;

use em_codec::Framing;

use self::dictionary::Unreadable;
use self::lines::{Line, Lines};
use self::record::Record;
use self::syntax::Groups;
use super::{Class, Failure, Item, Sink, Span};

pub(super) const FORMAT: &str = "detail";

/// A header can be anything, and a file can start anywhere, so only an attribute tells.
pub(super) fn is_start(start: &[u8]) -> bool {
    let mut lines = Lines::new(start, start);
    std::iter::from_fn(|| lines.read().ok().flatten()).any(|line| {
        syntax::split_name(line.text.trim_ascii()).is_some_and(|(name, _)| {
            let is_radius = name == "Timestamp"
                || (name.starts_with(|c: char| c.is_ascii_uppercase()) && name.contains('-'));
            (is_radius && is_indented(&line.text)) || mentions_cablelabs(name.as_bytes())
        })
    })
}

/// `start` is a copy of the first bytes of `input`.
pub(super) fn read(start: &[u8], input: impl Read, sink: Sink<'_>) -> Result<(), Failure> {
    sink(Item::Start(FORMAT, None))?;
    let (record, groups) = Default::default();
    let mut file = Detail { record, groups, is_in_record: false, sink };
    let mut lines = Lines::new(start, input);
    let cut = || Failure::Truncated("the file is cut short in its last record".to_owned());
    let mut ended = loop {
        match lines.read() {
            Ok(Some(line)) if line.is_ended || is_harmless_if_cut(&line.text) => {
                file.line(&line)?
            }
            Ok(Some(line)) => {
                (file.sink)(Item::Counted(
                    Class::not_understood("a line is cut short"),
                    line.span,
                ))?;
                break Err(cut());
            }
            Ok(None) => break Ok(()),
            Err(error) => break Err(error.into()),
        }
    };
    // A blank line ends a record. Without one, only the last event's own count shows a cut.
    if file.record.is_short() {
        file.record.discard_open_event();
        ended = ended.and(Err(cut()));
    }
    file.end_record()?;
    ended
}

struct Detail<'s> {
    record: Record,
    groups: Groups,
    /// Whether an attribute has come since the last header or blank line.
    is_in_record: bool,
    sink: Sink<'s>,
}

impl Detail<'_> {
    fn line(&mut self, line: &Line) -> anyhow::Result<()> {
        let text = line.text.trim_ascii();
        let class = if line.is_too_long {
            self.record.lose(Unreadable::Anything);
            Class::not_understood("a line is longer than 64 kB")
        } else if text.is_empty() && !self.groups.is_empty() {
            self.record.lose(Unreadable::Anything);
            self.end_record()?;
            Class::not_understood("a record ends inside braces")
        } else if text.is_empty() {
            self.end_record()?;
            Class::NotOurs("blank")
        } else if text.starts_with(b"#") {
            Class::NotOurs("comments")
        } else if self.is_attribute(&line.text) {
            self.is_in_record = true;
            self.attributes(text)
        } else if self.record.is_short() {
            // This may be the rest of a line that was wrapped, or the header after a crash.
            self.record.lose(Unreadable::Anything);
            self.end_record()?;
            Class::not_understood("a line that is no attribute interrupts an event")
        } else {
            self.end_record()?;
            Class::NotOurs("headers")
        };
        (self.sink)(Item::Counted(class, line.span))
    }

    /// A header may hold `=` or be indented, and a pasted attribute may have lost its indentation.
    fn is_attribute(&self, line: &[u8]) -> bool {
        let has_operator = line.windows(3).any(|bytes| bytes == b" = ");
        let has_name = syntax::split_name(line.trim_ascii()).is_some();
        if is_indented(line) {
            has_name || self.is_in_record || mentions_cablelabs(line)
        } else {
            !self.groups.is_empty() || (has_operator && (has_name || mentions_cablelabs(line)))
        }
    }

    /// A line with several attributes is not understood if one of them is not.
    fn attributes(&mut self, text: &[u8]) -> Class {
        let was_in_group = !self.groups.is_empty();
        let mut class = Class::NotOurs("other attributes");
        let is_sound = self.groups.parse(text, |name, value| {
            let found = self.record.add(dictionary::look_up(name, &value));
            if !matches!((&class, &found), (Class::NotUnderstood(_), _) | (_, Class::NotOurs(_))) {
                class = found;
            }
        });
        if is_sound || (!was_in_group && is_foreign_attribute(text)) {
            return class;
        }
        self.record.lose(Unreadable::Anything);
        Class::not_understood("a line is malformed")
    }

    fn end_record(&mut self) -> anyhow::Result<()> {
        (self.groups, self.is_in_record) = Default::default();
        let (attributes, address) = std::mem::take(&mut self.record).finish();
        if attributes.is_empty() {
            return Ok(());
        }
        (self.sink)(Item::Events(Framing::Radius, &attributes, address))
    }
}

/// A value that is cut can look whole, so a last line without a line end must not be one of ours.
fn is_harmless_if_cut(line: &[u8]) -> bool {
    line.trim_ascii().is_empty() || is_foreign_attribute(line.trim_ascii())
}

fn is_foreign_attribute(text: &[u8]) -> bool {
    let may_be_ours = |name: &str| {
        let mut parts = name.split(['.', '-']);
        parts
            .any(|part| ["4491", "26", "vendor"].iter().any(|ours| part.eq_ignore_ascii_case(ours)))
    };
    syntax::split_name(text).is_some_and(|(name, _)| !may_be_ours(name))
        && !mentions_cablelabs(text)
}

fn is_indented(line: &[u8]) -> bool {
    line.first().is_some_and(u8::is_ascii_whitespace)
}

fn mentions_cablelabs(text: &[u8]) -> bool {
    text.windows(9).any(|word| word.eq_ignore_ascii_case(b"cablelabs"))
}
