//! Patterns for the telephone numbers and prefixes that rules name.

use super::number::{INTERNATIONAL_PREFIXES, Number};
use super::plan::national_prefix;

/// A pattern with fewer digits could be a short code or the prefix of a short code, so it is not
/// matched against the other forms of a national number.
const MIN_NATIONAL_DIGITS: usize = 6;

/// A telephone number or a prefix, in which `X` stands for any digit.
#[derive(Clone, Debug)]
pub(crate) struct Pattern {
    symbols: Vec<u8>,
    is_prefix: bool,
    has_plus: bool,
    is_long: bool,
}

impl Pattern {
    /// Parses a number as people type it. Returns `None` if the text contains any other character.
    pub fn new(text: &str, is_prefix: bool) -> Option<Self> {
        let is_layout = |c: &char| c.is_whitespace() || "+-.()/".contains(*c);
        let symbol = |c: char| "0123456789X*#".contains(c).then_some(c as u8);
        let symbols =
            text.chars().filter(|c| !is_layout(c)).map(|c| symbol(c.to_ascii_uppercase()));
        let symbols = symbols.collect::<Option<Vec<_>>>()?;
        let is_long =
            symbols.len() >= MIN_NATIONAL_DIGITS && symbols.iter().any(u8::is_ascii_digit);
        // An empty prefix would match every call, which a blank in a list never means.
        let has_plus = text.contains('+');
        (!symbols.is_empty()).then_some(Self { symbols, is_prefix, has_plus, is_long })
    }

    /// The prefix of every number.
    pub fn any() -> Self {
        Self { symbols: Vec::new(), is_prefix: true, has_plus: false, is_long: false }
    }

    /// Makes even a short prefix match each form of a national number. A prefix that names a range
    /// of subscriber lines needs this.
    pub fn of_lines(self) -> Self {
        Self { is_long: true, ..self }
    }

    /// A pattern with a `+` is compared with the number's E.164 form. Any other pattern is compared
    /// with the digits as reported, and with the other ways of dialling the same number.
    pub fn matches(&self, number: &Number) -> bool {
        let full = number.e164().and_then(|e164| e164.get(1..));
        if self.has_plus {
            let without_plan = number.home.is_none().then_some(number.digits());
            return full.into_iter().chain(without_plan).any(|digits| self.fits("", digits));
        }
        let dialled = number.digits.get(number.codes_len..).filter(|_| number.codes_len > 0);
        if self.fits("", &number.digits) || dialled.is_some_and(|digits| self.fits("", digits)) {
            return true;
        }
        let Some(full) = full else { return false };
        if number.needs_international_prefix() {
            return INTERNATIONAL_PREFIXES.iter().any(|prefix| self.fits(prefix, full))
                || (self.is_long && !self.is_prefix && self.fits("", full));
        }
        let national = number.national_number().filter(|_| self.is_long).zip(number.home);
        national.is_some_and(|(national, home)| {
            self.fits("", national)
                || self.fits("", full)
                || self.fits(national_prefix(home.calling_code()), national)
        })
    }

    /// Whether the pattern matches `prefix` followed by `digits`.
    fn fits(&self, prefix: &str, digits: &str) -> bool {
        let (length, own_length) = (prefix.len() + digits.len(), self.symbols.len());
        let is_match = |(symbol, digit): (&u8, u8)| {
            *symbol == digit || (*symbol == b'X' && digit.is_ascii_digit())
        };
        (length == own_length || (self.is_prefix && length > own_length))
            && self.symbols.iter().zip(prefix.bytes().chain(digits.bytes())).all(is_match)
    }
}
