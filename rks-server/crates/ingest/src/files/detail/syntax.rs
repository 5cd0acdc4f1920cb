//! Parses the names and values on a line. FreeRADIUS 2 and 3 write flat names, and FreeRADIUS 4
//! nests them in groups.

/// FreeRADIUS 4 nests CableLabs' attributes two levels deep, and some others a few levels deeper.
const MAX_DEPTH: usize = 16;

/// FreeRADIUS allows 128 bytes for one name, and a dotted name consists of several names.
const MAX_NAME: usize = 512;

pub(super) enum Value<'a> {
    /// A quoted string, unescaped.
    Quoted(Vec<u8>),
    Bare(&'a [u8]),
}

/// The groups that are open. A group may span several lines.
#[derive(Default)]
pub(super) struct Groups(Vec<String>);

impl Groups {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Passes each value to `found`, with its full name in lower case, up to the first syntax
    /// error. Returns whether the whole line is valid.
    pub fn parse<'a>(&mut self, line: &'a [u8], found: impl FnMut(&str, Value<'a>)) -> bool {
        let depth = self.0.len();
        let is_valid = self.pairs(line.trim_ascii(), found).is_some();
        if !is_valid {
            self.0.truncate(depth);
        }
        is_valid
    }

    fn pairs<'a>(
        &mut self,
        mut rest: &'a [u8],
        mut found: impl FnMut(&str, Value<'a>),
    ) -> Option<()> {
        loop {
            rest = match rest.trim_ascii_start() {
                [] => return Some(()),
                [b',', rest @ ..] => rest,
                [b'}', rest @ ..] => self.0.pop().map(|_| rest)?,
                pair => {
                    let (name, rest) = split_name(pair)?;
                    let name = match self.0.last() {
                        Some(group) => format!("{group}.{name}"),
                        None => name.to_owned(),
                    };
                    let name = name.to_ascii_lowercase();
                    if let [b'{', rest @ ..] = rest {
                        (self.0.len() < MAX_DEPTH).then(|| self.0.push(name))?;
                        rest
                    } else {
                        let (value, rest) = split_value(rest)?;
                        found(&name, value);
                        rest
                    }
                }
            };
        }
    }
}

/// Splits `text` into its leading name and the bytes after the operator.
pub(super) fn split_name(text: &[u8]) -> Option<(&str, &[u8])> {
    let is_name = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_./:".contains(byte);
    let length = text.iter().take_while(|byte| is_name(byte)).count();
    let (name, rest) = text.split_at_checked(length).filter(|_| (1..MAX_NAME).contains(&length))?;
    let rest = match rest.trim_ascii_start() {
        [b'=', rest @ ..] | [b':' | b'+', b'=', rest @ ..] => rest,
        group @ [b'{', ..] => group,
        _ => return None,
    };
    Some((str::from_utf8(name).ok()?, rest.trim_ascii_start()))
}

/// Whether the line opens a string in single quotes and does not close it. FreeRADIUS 3.0.7 and
/// 3.0.8 do not escape the line ends in such a string.
pub(super) fn has_open_string(line: &[u8]) -> bool {
    let value = split_name(line.trim_ascii()).map(|(_, value)| value);
    matches!(value, Some([b'\'', text @ ..]) if closing_quotes(text, b'\'').next().is_none())
}

fn split_value(text: &[u8]) -> Option<(Value<'_>, &[u8])> {
    // FreeRADIUS 4 puts the type before a value that its dictionary does not describe.
    let text = match text {
        [b'(', ..] => text.get(text.iter().position(|byte| *byte == b')')? + 1..)?,
        _ => text,
    };
    let (value, rest) = match text.trim_ascii_start() {
        [quote @ (b'"' | b'\''), text @ ..] => {
            let mut ends = closing_quotes(text, *quote);
            // The first releases of FreeRADIUS 3 do not escape a single quote inside single quotes.
            let end = if *quote == b'"' { ends.next() } else { ends.last() }?;
            (Value::Quoted(unescape(text.get(..end)?)), text.get(end + 1..)?)
        }
        text => {
            let length = text.iter().take_while(|byte| !b",}".contains(byte)).count();
            let (word, rest) = text.split_at_checked(length)?;
            (Value::Bare(word.trim_ascii()), rest)
        }
    };
    matches!(rest.trim_ascii_start(), [] | [b',' | b'}', ..]).then_some((value, rest))
}

/// The offsets of the unescaped quotes.
fn closing_quotes(text: &[u8], quote: u8) -> impl Iterator<Item = usize> {
    let mut is_escaped = false;
    text.iter().enumerate().filter_map(move |(at, byte)| {
        let closes = *byte == quote && !is_escaped;
        is_escaped = *byte == b'\\' && !is_escaped;
        closes.then_some(at)
    })
}

fn unescape(mut text: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    loop {
        let (byte, rest) = match text {
            [] => return bytes,
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', rest @ ..] => {
                ((a - b'0') << 6 | (b - b'0') << 3 | (c - b'0'), rest)
            }
            [b'\\', b'n', rest @ ..] => (b'\n', rest),
            [b'\\', b'r', rest @ ..] => (b'\r', rest),
            [b'\\', b't', rest @ ..] => (b'\t', rest),
            [b'\\', byte, rest @ ..] | [byte, rest @ ..] => (*byte, rest),
        };
        bytes.push(byte);
        text = rest;
    }
}
