//! Parses the `detail` files of FreeRADIUS 2, 3 and 4. A record consists of a header line, whose
//! format the operator chooses, indented lines of attributes, and a blank line.
//!
//! `lines` splits the text into lines, and this file classifies each line. `syntax` parses a line
//! into names and values, `dictionary` converts those to RADIUS attributes, and `record` groups the
//! attributes into event messages.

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
use super::item::{Class, Failure, Item, Sink};

pub(super) const FORMAT: &str = "detail";

/// Whether `start` is the beginning of a `detail` file. A header line has no fixed format, and a
/// file can start in the middle of a record, so this looks for an attribute.
pub fn is_start(start: &[u8]) -> bool {
    let mut lines = Lines::new(start, start);
    std::iter::from_fn(|| lines.read().ok().flatten()).any(|line| {
        syntax::split_name(line.text.trim_ascii()).is_some_and(|(name, _)| {
            let is_radius = name == "Timestamp"
                || (name.starts_with(|c: char| c.is_ascii_uppercase()) && name.contains('-'));
            (is_radius && is_indented(&line.text)) || mentions_cablelabs(name.as_bytes())
        })
    })
}

/// Passes the events of each record, and the class of each line, to `sink`. `start` is a copy of
/// the first bytes of `input`.
pub fn read(start: &[u8], input: impl Read, sink: Sink<'_>) -> Result<(), Failure> {
    sink(Item::Start(FORMAT, None))?;
    let (record, groups) = Default::default();
    let mut file = Parser { record, groups, is_in_record: false, sink };
    let mut lines = Lines::new(start, input);
    let truncated = || Failure::Truncated("the file is cut short in its last record".to_owned());
    let mut ended = loop {
        match lines.read() {
            Ok(Some(line)) if line.is_ended || is_harmless_if_truncated(&line.text) => {
                file.line(&line)?
            }
            Ok(Some(line)) => {
                (file.sink)(Item::Counted(
                    Class::not_understood("a line is cut short"),
                    line.span,
                ))?;
                break Err(truncated());
            }
            Ok(None) => break Ok(()),
            Err(error) => break Err(error.into()),
        }
    };
    // A blank line ends a record. If the file ends without a blank line, only the attribute count
    // of the last event can show that the file is truncated.
    if file.record.lacks_attributes() {
        file.record.discard_open_event();
        ended = ended.and(Err(truncated()));
    }
    file.end_record()?;
    ended
}

struct Parser<'s> {
    record: Record,
    groups: Groups,
    /// Whether an attribute has been read since the last header or blank line.
    is_in_record: bool,
    sink: Sink<'s>,
}

impl Parser<'_> {
    fn line(&mut self, line: &Line) -> anyhow::Result<()> {
        let text = line.text.trim_ascii();
        let class = if line.is_too_long {
            self.record.skip_unreadable(Unreadable::Unknown);
            Class::not_understood("a line is longer than 64 kB")
        } else if text.is_empty() && !self.groups.is_empty() {
            self.record.skip_unreadable(Unreadable::Unknown);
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
        } else if self.record.lacks_attributes() {
            // This may be the rest of a line that was wrapped, or the first header after a crash.
            self.record.skip_unreadable(Unreadable::Unknown);
            self.end_record()?;
            Class::not_understood("an event is interrupted by a line that is not an attribute")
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

    /// Adds the attributes of a line to the record. The line counts as not understood if any of its
    /// attributes is not understood.
    fn attributes(&mut self, text: &[u8]) -> Class {
        let was_in_group = !self.groups.is_empty();
        let mut class = Class::NotOurs("other attributes");
        let is_valid = self.groups.parse(text, |name, value| {
            let found = self.record.add(dictionary::look_up(name, &value));
            if !matches!((&class, &found), (Class::NotUnderstood(_), _) | (_, Class::NotOurs(_))) {
                class = found;
            }
        });
        if is_valid || (!was_in_group && is_unrelated_attribute(text)) {
            return class;
        }
        self.record.skip_unreadable(Unreadable::Unknown);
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

/// Whether a last line that has no line end can be used. A truncated value can look complete, so
/// the line must not hold a CableLabs attribute.
fn is_harmless_if_truncated(line: &[u8]) -> bool {
    line.trim_ascii().is_empty() || is_unrelated_attribute(line.trim_ascii())
}

fn is_unrelated_attribute(text: &[u8]) -> bool {
    let may_be_cablelabs = |name: &str| {
        let mut parts = name.split(['.', '-']);
        parts.any(|part| {
            ["4491", "26", "vendor"].iter().any(|vendor| part.eq_ignore_ascii_case(vendor))
        })
    };
    syntax::split_name(text).is_some_and(|(name, _)| !may_be_cablelabs(name))
        && !mentions_cablelabs(text)
}

fn is_indented(line: &[u8]) -> bool {
    line.first().is_some_and(u8::is_ascii_whitespace)
}

fn mentions_cablelabs(text: &[u8]) -> bool {
    text.windows(9).any(|word| word.eq_ignore_ascii_case(b"cablelabs"))
}
