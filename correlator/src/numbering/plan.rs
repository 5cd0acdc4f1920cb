//! Countries, their dialling codes, and the numbering plans of elements.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;
use std::sync::OnceLock;

use em_codec::Reader;
use rlibphonenumber::{PHONE_NUMBER_UTIL, PhoneNumberFormat, Region};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::event_set::Received;
use crate::toml_file::parsed;

/// Normalizes a telephone number for comparison, by removing spaces and punctuation.
pub fn number_key(number: &str) -> Cow<'_, str> {
    const PUNCTUATION: [char; 6] = ['+', ' ', '-', '(', ')', '.'];
    if !is_digits(number) && number.contains(PUNCTUATION) {
        number.replace(PUNCTUATION, "").into()
    } else {
        number.into()
    }
}

/// A country or territory that has telephone numbers, by its ISO 3166-1 alpha-2 code.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Country(pub(super) Region);

impl Country {
    /// The country calling code, such as 44.
    pub fn calling_code(self) -> u16 {
        let code = PHONE_NUMBER_UTIL.get_country_code_for_region(self.0);
        code.and_then(|code| code.try_into().ok()).unwrap_or(0)
    }

    /// Returns `None` for the codes that belong to no country, such as those of satellites.
    pub(super) fn of(region: Region) -> Option<Self> {
        PHONE_NUMBER_UTIL.get_country_code_for_region(region).map(|_| Self(region))
    }

    /// The FCC counts calls to the territories as interstate, and not as international.
    pub(super) fn is_in_united_states(self) -> bool {
        use Region::{AS, GU, MP, PR, US, VI};
        matches!(self.0, US | PR | VI | GU | AS | MP)
    }

    pub(super) fn is_same_nation(self, other: Self) -> bool {
        self == other || (self.is_in_united_states() && other.is_in_united_states())
    }

    /// Appends the two letters of the code.
    pub(super) fn encode(self, out: &mut Vec<u8>) {
        out.extend_from_slice(self.0.as_region_str().as_bytes());
    }

    pub(super) fn decode(reader: &mut Reader<'_>) -> Option<Self> {
        Self::of(Region::from_code(str::from_utf8(reader.take(2)?).ok()?).ok()?)
    }
}

impl fmt::Display for Country {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0.as_region_str())
    }
}

impl FromStr for Country {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let region = Region::from_code(&text.trim().to_ascii_uppercase()).ok();
        region.and_then(Self::of).ok_or_else(|| {
            format!("{text:?} is not a country's ISO 3166-1 code, such as \"US\", \"GB\" or \"DE\"")
        })
    }
}

impl Serialize for Country {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Country {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        parsed(deserializer, "a country's code in quotes, such as \"US\"")
    }
}

/// An element's numbering plan: the country and area in which its national and local numbers are
/// interpreted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Plan {
    pub(super) country: Country,
    /// The area code's value and its number of digits. In Italy the leading zero is part of the
    /// number.
    area_code: Option<(u32, u8)>,
}

impl Plan {
    /// A plan in which every number has its area code.
    pub fn new(country: Country) -> Self {
        Self { country, area_code: None }
    }

    /// Sets the area code that is added to short local numbers. The code may start with a national
    /// prefix.
    pub fn with_area_code(self, area_code: &str) -> Result<Self, String> {
        let digits = number_key(area_code);
        let is_valid = (1..=6).contains(&digits.len()) && is_digits(&digits);
        let number = digits.parse().ok().filter(|_| is_valid);
        let number = number.ok_or_else(|| format!("{area_code:?} is not an area code"))?;
        Ok(Self { area_code: Some((number, digits.len() as u8)), ..self })
    }

    /// The plan's country.
    pub fn country(&self) -> Country {
        self.country
    }

    pub(super) fn area_code(&self) -> Option<String> {
        self.area_code.map(|(number, width)| format!("{number:0width$}", width = width.into()))
    }
}

/// Such as `US` or `US 201`.
impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.country.fmt(f)?;
        self.area_code().map_or(Ok(()), |area_code| write!(f, " {area_code}"))
    }
}

/// Looks up the numbering plans that the operator has configured for elements.
pub trait Plans {
    /// The plan of this event's sender, if one is configured.
    fn plan(&self, received: &Received) -> Option<Plan>;
}

/// One plan, or none, for every element.
impl Plans for Option<Plan> {
    fn plan(&self, _: &Received) -> Option<Plan> {
        *self
    }
}

pub(super) fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Splits an international number, or a prefix of such a number, after the country code.
pub(super) fn split_calling_code(digits: &str) -> Option<(u16, &str)> {
    (1..=3).filter(|_| !digits.starts_with('0')).find_map(|length| {
        let (code, national) = digits.split_at_checked(length)?;
        let code: u16 = code.parse().ok()?;
        PHONE_NUMBER_UTIL.get_region_for_country_code(code.into()).map(|_| (code, national))
    })
}

/// What is dialled before a national number, such as 0. libphonenumber does not expose this prefix,
/// so it is derived from the formatting of an example number.
pub(super) fn national_prefix(calling_code: u16) -> &'static str {
    static PREFIXES: [OnceLock<String>; 1000] = [const { OnceLock::new() }; 1000];
    let find = || {
        let region = PHONE_NUMBER_UTIL.get_region_for_country_code(calling_code.into())?;
        let example = PHONE_NUMBER_UTIL.get_example_number(region).ok()?;
        let written =
            PHONE_NUMBER_UTIL.normalize_digits_only(example.format_as(PhoneNumberFormat::National));
        Some(written.strip_suffix(&example.get_national_significant_number())?.to_owned())
    };
    let slot = PREFIXES.get(usize::from(calling_code));
    slot.map_or("", |slot| slot.get_or_init(|| find().unwrap_or_default()))
}
