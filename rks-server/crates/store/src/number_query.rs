//! Interprets a telephone number that a user has typed into a search.

use config::Numbering;
use correlator::number_key;
use correlator::numbering::{Number, international_forms, national_forms};

/// A record's number matches if it matches `digits`, `e164` or `fallback`.
#[derive(Debug, Default, PartialEq)]
pub struct NumberQuery {
    /// Whether each text is the start of a number.
    pub is_prefix: bool,
    /// Digits as they were reported.
    pub digits: Vec<String>,
    pub e164: Option<String>,
    /// The digits that stand for `e164` in a record that has no E.164 form.
    pub fallback: Vec<String>,
}

impl NumberQuery {
    /// For a filter on one party. Without a numbering plan, the digits must be the reported ones.
    pub fn exact(typed: &str, is_prefix: bool, numbering: &Numbering) -> Self {
        let has_plus = typed.contains('+');
        let digits = number_key(typed).into_owned();
        let e164 = match is_prefix {
            true => has_plus.then(|| format!("+{digits}")),
            false => Number::read(&strip_formatting(typed), None, numbering.plan)
                .e164()
                .map(str::to_owned),
        };
        let mut fallback = Vec::new();
        if let Some(e164) = e164.as_ref().filter(|_| numbering.plan.is_some() && !is_prefix) {
            fallback.extend(international_forms(e164));
            fallback.extend(numbering.national_forms(e164));
        }
        // +252 is Somalia, and must not find North Carolina's area code.
        let is_e164_only = has_plus && e164.is_some() && numbering.plan.is_some();
        let digits = if is_e164_only { Vec::new() } else { vec![digits] };
        Self { is_prefix, digits, e164, fallback }
    }

    /// For the `number` filter, which also accepts a URI, and a final `*` for a prefix.
    pub fn any_form(typed: &str, numbering: &Numbering) -> Self {
        let start = typed.strip_suffix('*').filter(|start| !start.is_empty());
        let number = strip_formatting(start.unwrap_or(typed));
        let mut query = Self::exact(&number, start.is_some(), numbering);
        if numbering.plan.is_none() || query.e164.is_none() {
            query.digits = guessed_forms(&number);
        }
        query
    }

    /// The digits that elements usually report for `e164`. Other forms are in the table
    /// `number_aliases`.
    pub fn usual_digits(&self, numbering: &Numbering) -> Vec<String> {
        let Some(e164) = &self.e164 else { return Vec::new() };
        // Elements do not report another country's numbers in national form, and such a prefix
        // would match a great many domestic numbers.
        let national = match self.is_prefix {
            true => numbering.national_forms(e164),
            false => national_forms(e164).into_iter().flat_map(|(_, forms)| forms).collect(),
        };
        international_forms(e164).into_iter().chain(national).collect()
    }
}

/// Removes the URI around a number, and the punctuation that word processors and address books add.
fn strip_formatting(typed: &str) -> String {
    let user = typed.split(['@', ';']).next().unwrap_or_default();
    let user = user.trim_start_matches("tel:").trim_start_matches("sip:");
    let is_punctuation = |c: char| {
        c.is_whitespace()
            || "/\u{2010}\u{2011}\u{2012}\u{2013}\u{2014}\u{202a}\u{202c}\u{202d}\u{200e}"
                .contains(c)
    };
    user.replace("(0)", "").replace(is_punctuation, "")
}

/// The forms in which elements may have reported a number, for when no numbering plan interprets
/// it.
fn guessed_forms(number: &str) -> Vec<String> {
    let key = number_key(number).into_owned();
    if key.is_empty() {
        return Vec::new();
    }
    let mut all = vec![key.clone()];
    let international = (["011", "00"].iter().find_map(|code| key.strip_prefix(code)))
        .or(number.starts_with('+').then_some(&key));
    let full = international.filter(|digits| !digits.is_empty()).unwrap_or(&key);
    if international.is_some() {
        all.extend(international_forms(full));
    }
    // The North American plan, where the country code is also the national prefix.
    match full.strip_prefix('1') {
        Some(national) if national.len() == 10 => all.push(national.to_owned()),
        None if full.len() == 10 && international.is_none() => all.push(format!("1{full}")),
        _ => {}
    }
    all.sort();
    all.dedup();
    all
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn without_a_plan_a_number_is_found_however_it_is_typed() {
        let digits = |typed| NumberQuery::any_form(typed, &Numbering::default()).digits;
        for (typed, sent) in [
            ("(201) 555-0101", "2015550101"),
            ("201.555.0101", "12015550101"),
            ("+1 201\u{a0}555\u{2011}0101", "2015550101"),
            ("sip:+12015550101@example.net;user=phone", "2015550101"),
            ("+44 (0)20 7946 0000", "011442079460000"),
            ("0044 20 7946 0000", "442079460000"),
            ("*86", "*86"),
        ] {
            assert!(digits(typed).contains(&sent.to_owned()), "{typed}");
        }
        assert_eq!(digits("+ -"), [""; 0]);
    }
}
