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

    /// Whether any of the patterns matches a number. A pattern with a `+` is compared with the
    /// number's E.164 form. Any other pattern is compared with the digits as reported, and with the
    /// other ways of dialling the same number.
    pub fn any_matches(patterns: &[Self], number: &Number) -> bool {
        // Most patterns are short codes, which are shorter than every form of an ordinary number.
        let shortest = number.shortest_form_len();
        if patterns.iter().all(|pattern| !pattern.is_prefix && pattern.symbols.len() < shortest) {
            return false;
        }
        let with_plus = || patterns.iter().filter(|pattern| pattern.has_plus);
        let plain = || patterns.iter().filter(|pattern| !pattern.has_plus);
        let long = || plain().filter(|pattern| pattern.is_long);

        let dialled = number.digits.get(number.codes_len..).filter(|_| number.codes_len > 0);
        if any_fits(plain(), "", &number.digits)
            || dialled.is_some_and(|digits| any_fits(plain(), "", digits))
            || (number.home.is_none() && any_fits(with_plus(), "", &number.digits))
        {
            return true;
        }
        let Some(full) = number.e164().and_then(|e164| e164.get(1..)) else { return false };
        if any_fits(with_plus(), "", full) {
            return true;
        }
        match number.national_number() {
            // Within the North American plan, a number can be abroad and need no international
            // prefix.
            Some((calling_code, national)) => {
                any_fits(long(), "", national)
                    || any_fits(long(), "", full)
                    || any_fits(long(), national_prefix(calling_code), national)
            }
            None if number.home.is_some() || number.is_abroad => {
                INTERNATIONAL_PREFIXES.iter().any(|prefix| any_fits(plain(), prefix, full))
                    || any_fits(long().filter(|pattern| !pattern.is_prefix), "", full)
            }
            None => false,
        }
    }
}

/// Whether any of the patterns matches `prefix` followed by `digits`.
fn any_fits<'a>(
    mut patterns: impl Iterator<Item = &'a Pattern>,
    prefix: &str,
    digits: &str,
) -> bool {
    let length = prefix.len() + digits.len();
    let is_match = |(symbol, digit): (&u8, u8)| {
        *symbol == digit || (*symbol == b'X' && digit.is_ascii_digit())
    };
    patterns.any(|Pattern { symbols, is_prefix, .. }| {
        (length == symbols.len() || (*is_prefix && length > symbols.len()))
            && symbols.iter().zip(prefix.bytes()).all(is_match)
            && symbols.iter().skip(prefix.len()).zip(digits.bytes()).all(is_match)
    })
}
