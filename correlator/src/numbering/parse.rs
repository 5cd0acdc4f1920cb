//! Parses a reported number into its E.164 form.

use std::sync::Arc;

use rlibphonenumber::{
    NumberLengthType, PHONE_NUMBER_UTIL as LIBRARY, PhoneNumber, PhoneNumberFormat,
    PhoneNumberType, Region,
};

use super::cache::{self, Key};
use super::number::{INTERNATIONAL_PREFIXES, Number, NumberType};
use super::plan::{Country, Plan, is_digits, number_key};

/// The country code of the North American Numbering Plan.
const NANP: u16 = 1;

/// Inmarsat, the Global Mobile Satellite System, and Thuraya's part of +882.
const SATELLITE_PREFIXES: [&str; 3] = ["+870", "+881", "+88216"];

/// A number that libphonenumber has parsed.
struct Parsed {
    number: PhoneNumber,
    /// `Unknown` outside the assigned ranges.
    number_type: PhoneNumberType,
}

impl Number {
    /// Parses a number as an element reports it. For a called number, `intl_code` is the Intl_Code
    /// of the same event. Without a plan, the number has an E.164 form only if it has a `+` or an
    /// Intl_Code.
    pub fn read(reported: &str, intl_code: Option<&str>, plan: Option<Plan>) -> Self {
        Arc::unwrap_or_clone(Self::read_shared(reported, intl_code, plan))
    }

    /// Like [`Self::read`], without copying a cached number.
    pub(crate) fn read_shared(
        reported: &str,
        intl_code: Option<&str>,
        plan: Option<Plan>,
    ) -> Arc<Self> {
        let parse = || parse(reported, intl_code, plan);
        let needs_library = plan.is_some() || intl_code.is_some() || reported.contains('+');
        match Key::new(reported, intl_code, plan).filter(|_| needs_library) {
            Some(key) => cache::get_or_parse(key, parse),
            None => Arc::new(parse()),
        }
    }
}

fn parse(reported: &str, intl_code: Option<&str>, plan: Option<Plan>) -> Number {
    let mut digits = number_key(reported).into_owned();
    let home = plan.map(|plan| plan.country);
    // Elements that must send the attribute fill it with zeros on national calls.
    let intl_code = intl_code.map(number_key);
    let intl_code = intl_code.as_deref().map(|code| code.trim_start_matches('0'));
    let intl_code = intl_code.filter(|code| is_digits(code) && code.len() <= 4);

    // Another country's national number can begin with the same digits as a North American service
    // code.
    let is_nanp = home.is_some_and(|home| home.calling_code() == NANP);
    let rest = without_codes(&digits, is_nanp);
    let is_national = intl_code.is_some() && !rest.starts_with("011");
    let rest = if is_national { without_codes(&digits, false) } else { rest };
    let codes_len = digits.len() - rest.len();
    // Callers end a long number with `#`, so that the switch need not wait for more.
    let dialled = rest.trim_end_matches('#');

    let e164 = match (intl_code, plan) {
        _ if !is_digits(dialled) || dialled.len() > 24 => None,
        _ if reported.contains('+') => international(dialled),
        (Some(code), _) => with_intl_code(dialled, code, plan),
        (None, Some(plan)) => in_plan(dialled, plan),
        (None, None) => None,
    };
    let Some((e164, parsed)) = e164 else {
        // Without a plan, the usual international prefixes still show that a call goes abroad.
        let has_prefix = INTERNATIONAL_PREFIXES.iter().any(|prefix| dialled.starts_with(prefix));
        let is_abroad = home.is_none() && has_prefix && dialled.len() > 8;
        return Number { digits, codes_len, home, is_abroad, ..Number::default() };
    };
    let country = parsed.as_ref().and_then(|parsed| parsed.country(home));
    let number_type = parsed.as_ref().and_then(|parsed| parsed.own_type(&e164));
    let is_home_code = parsed
        .as_ref()
        .zip(home)
        .is_some_and(|(parsed, home)| parsed.number.country_code == i32::from(home.calling_code()));
    let is_abroad = match home {
        None => intl_code.is_some(),
        // Countries that share a calling code also share its freephone numbers.
        Some(_) if is_home_code && number_type == Some(NumberType::TollFree) => false,
        Some(home) => country.is_none_or(|country| !country.is_same_nation(home)),
    };
    // Another country's national number must not be mistaken for a number of the plan's country.
    if intl_code.is_some() && !is_home_code && !dialled.ends_with(&e164[1..]) {
        digits.replace_range(codes_len.., &e164[1..]);
    }
    Number { digits, codes_len, e164: Some(e164), country, number_type, home, is_abroad }
}

/// Removes the codes that may be dialled before a number: vertical service codes such as `*67` and
/// `#31#`, and in North America their rotary form `1167` and dial-around codes such as `1010288`.
fn without_codes(mut digits: &str, is_nanp: bool) -> &str {
    loop {
        let code_len = match digits.as_bytes() {
            [b'*' | b'#', _, _, b'*' | b'#', ..] => 4,
            [b'*' | b'#', _, _, ..] => 3,
            [b'1', b'1', ..] if is_nanp => 4,
            [b'1', b'0', b'1', ..] if is_nanp => 7,
            _ => return digits,
        };
        // A code with no number after it, such as `*86`, is itself the called number.
        match digits.get(code_len..).filter(|rest| rest.len() >= 3) {
            Some(rest) => digits = rest,
            None => return digits,
        }
    }
}

/// The E.164 form, and libphonenumber's parse of it.
type Found = Option<(String, Option<Parsed>)>;

/// Parses a number that starts with its country code. Neither the number nor the code need be
/// assigned.
fn international(digits: &str) -> Found {
    match Parsed::international(digits).filter(Parsed::is_possible) {
        Some(parsed) => parsed.found(),
        None if digits.starts_with('0') || !(7..=15).contains(&digits.len()) => None,
        None => Some((format!("+{digits}"), Parsed::international(digits))),
    }
}

/// Parses a number that has an Intl_Code. PacketCable 1.5 Event Messages table 20 does not say
/// whether the number repeats the code, so both readings are tried.
fn with_intl_code(digits: &str, code: &str, plan: Option<Plan>) -> Found {
    let after_prefix = INTERNATIONAL_PREFIXES.iter().find_map(|prefix| digits.strip_prefix(prefix));
    let repeating =
        [Some(digits), after_prefix].into_iter().flatten().find(|d| d.starts_with(code));
    let joined = format!("{code}{digits}");
    let is_of_code = |parsed: &Parsed| parsed.number.country_code.to_string() == code;
    let readings = [
        repeating.and_then(Parsed::international),
        Parsed::international(&joined),
        // The number may start with a less common international prefix.
        plan.and_then(|plan| Parsed::new(digits, Some(plan.country.0))).filter(is_of_code),
    ];
    let possible = readings.into_iter().flatten().filter(Parsed::is_possible);
    match possible.min_by_key(|parsed| !parsed.is_assigned()) {
        Some(parsed) => parsed.found(),
        None => international(repeating.unwrap_or(&joined)),
    }
}

fn in_plan(digits: &str, plan: Plan) -> Found {
    let (region, calling_code) = (plan.country.0, plan.country.calling_code());
    let national = |digits: &str| Parsed::new(digits, Some(region)).filter(Parsed::is_possible);
    // In North America, 0 before a number and 01 in place of 011 ask for an operator.
    if calling_code == NANP
        && let Some(rest) = digits.strip_prefix('0')
    {
        let abroad = rest.strip_prefix("11").or_else(|| rest.strip_prefix('1'));
        return abroad.map_or_else(|| national(rest)?.found(), international);
    }
    if let Some(local) = local_number(digits, plan).as_deref().and_then(national) {
        return local.found();
    }
    let as_dialled = national(digits);
    if as_dialled.as_ref().is_some_and(Parsed::is_assigned) {
        return as_dialled?.found();
    }
    // Numbers from other networks often come as E.164 without the `+`.
    let is_long = digits.len() >= if as_dialled.is_some() { 11 } else { 10 };
    let bare = is_long.then(|| Parsed::international(digits)).flatten();
    match bare.filter(Parsed::is_assigned).or(as_dialled) {
        // Some countries have subscriber numbers as short as the short codes of other countries.
        Some(_) if digits.len() <= 6 => None,
        Some(parsed) => parsed.found(),
        None => international(digits.strip_prefix("00")?),
    }
}

/// Prepends the plan's area code, if the number is short enough to be local. Short codes start with
/// 1 almost everywhere, and national prefixes with 0 or 1, so such numbers are not local.
fn local_number(digits: &str, plan: Plan) -> Option<String> {
    let is_local = (5..=8).contains(&digits.len()) && !digits.starts_with(['0', '1']);
    Some(format!("{}{digits}", plan.area_code().filter(|_| is_local)?))
}

impl Parsed {
    fn new(text: &str, region: Option<Region>) -> Option<Self> {
        let number = LIBRARY.parse(text, region).ok()?;
        Some(Self { number_type: number.get_type(), number })
    }

    fn international(digits: &str) -> Option<Self> {
        Self::new(&format!("+{digits}"), None)
    }

    fn is_assigned(&self) -> bool {
        self.number_type != PhoneNumberType::Unknown
    }

    /// Whether the number has the length of a complete number.
    fn is_possible(&self) -> bool {
        self.is_assigned()
            || self.number.is_possible_with_reason() == Ok(NumberLengthType::IsPossible)
    }

    fn found(self) -> Found {
        Some((self.number.format_as(PhoneNumberFormat::E164).into_owned(), Some(self)))
    }

    /// Where several countries share a calling code, an unassigned number is attributed to the
    /// plan's country, or else to the largest of those countries.
    fn country(&self, home: Option<Country>) -> Option<Country> {
        let code = self.number.country_code;
        let home = home.filter(|home| i32::from(home.calling_code()) == code);
        let largest = || LIBRARY.get_region_for_country_code(code);
        Country::of(self.number.get_region_code().or(home.map(|home| home.0)).or_else(largest)?)
    }

    fn own_type(&self, e164: &str) -> Option<NumberType> {
        Some(match self.number_type {
            _ if SATELLITE_PREFIXES.iter().any(|prefix| e164.starts_with(prefix)) => {
                NumberType::Satellite
            }
            PhoneNumberType::FixedLine => NumberType::Fixed,
            PhoneNumberType::Mobile => NumberType::Mobile,
            PhoneNumberType::FixedLineOrMobile => NumberType::FixedOrMobile,
            PhoneNumberType::TollFree => NumberType::TollFree,
            PhoneNumberType::PremiumRate => NumberType::PremiumRate,
            PhoneNumberType::SharedCost => NumberType::SharedCost,
            PhoneNumberType::VoIP => NumberType::Voip,
            PhoneNumberType::PersonalNumber => NumberType::Personal,
            PhoneNumberType::Pager => NumberType::Pager,
            PhoneNumberType::UAN => NumberType::UniversalAccess,
            PhoneNumberType::VoiceMail => NumberType::Voicemail,
            PhoneNumberType::Unknown => return None,
        })
    }
}
