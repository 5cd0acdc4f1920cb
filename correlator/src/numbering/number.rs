//! A telephone number, and the forms in which it is compared.

use em_codec::Reader;
use serde::{Deserialize, Serialize};

use super::plan::{Country, national_prefix, split_calling_code};
use crate::binary::{self, read_option, read_text, write_bytes, write_option};
use crate::words::words;

/// What is dialled before a country code in most of the world, and in North America.
pub(super) const INTERNATIONAL_PREFIXES: [&str; 2] = ["00", "011"];

/// A telephone number, with its E.164 form, country and type where they are known.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Number {
    /// The number as reported, without punctuation. If an Intl_Code was reported, the digits start
    /// with that code.
    pub(super) digits: String,
    /// How many of the digits are service codes and dial-around codes.
    pub(super) codes_len: usize,
    pub(super) e164: Option<String>,
    pub(super) country: Option<Country>,
    pub(super) number_type: Option<NumberType>,
    /// The country of the plan in which the number was parsed.
    pub(super) home: Option<Country>,
    pub(super) is_abroad: bool,
}

impl Number {
    /// The E.164 form, with its `+`. A short code or a withheld number has none.
    pub fn e164(&self) -> Option<&str> {
        self.e164.as_deref()
    }

    /// The country. Satellite and other worldwide numbers have none.
    pub fn country(&self) -> Option<Country> {
        self.country
    }

    /// The kind of line or service, if the number is in an assigned range.
    pub fn number_type(&self) -> Option<NumberType> {
        self.number_type
    }

    /// Whether the number is outside the plan's country. Without a plan, this is true if the number
    /// has an Intl_Code, or the prefix 00 or 011.
    pub fn is_abroad(&self) -> bool {
        self.is_abroad
    }

    /// A number of which only the digits are known.
    pub(crate) fn of_digits(digits: String) -> Self {
        Self { digits, ..Self::default() }
    }

    /// Whether [`Self::of_digits`] would make the same number.
    pub(crate) fn has_only_digits(&self) -> bool {
        matches!(
            self,
            Self {
                digits: _,
                codes_len: 0,
                e164: None,
                country: None,
                number_type: None,
                home: None,
                is_abroad: false
            }
        )
    }

    /// The key that distinguishes this number from others: its E.164 form if it was parsed with a
    /// plan, and otherwise its digits.
    pub(crate) fn identity(&self) -> &str {
        self.home.and(self.e164()).unwrap_or(&self.digits)
    }

    /// A lower bound for the number of digits in any way of dialling the number.
    pub(super) fn shortest_form_len(&self) -> usize {
        let dialled = self.digits.len().saturating_sub(self.codes_len);
        // A country code has at most three digits.
        self.e164().map_or(dialled, |e164| dialled.min(e164.len().saturating_sub("+999".len())))
    }

    /// The country code and the digits after it, if the number has the plan's country code.
    pub(super) fn national_number(&self) -> Option<(u16, &str)> {
        let (digits, code) = (self.e164()?.get(1..)?, self.home?.calling_code());
        // No country code is a prefix of another.
        let (start, national) = digits.split_at_checked(code.checked_ilog10()? as usize + 1)?;
        (start.parse() == Ok(code)).then_some((code, national))
    }

    /// Appends the stored form, which is part of a fraud history.
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        write_bytes(self.digits.as_bytes(), out);
        binary::write_unsigned(self.codes_len as u64, out);
        write_option(self.e164().map(str::as_bytes), out, write_bytes);
        write_option(self.country, out, Country::encode);
        let stored_type = STORED_TYPES.iter().position(|known| Some(*known) == self.number_type);
        write_option(stored_type, out, |index, out| out.push(index as u8));
        write_option(self.home, out, Country::encode);
        out.push(self.is_abroad.into());
    }

    /// Reads what [`Self::encode`] wrote.
    pub(crate) fn decode(reader: &mut Reader<'_>) -> Option<Self> {
        let read_type = |reader: &mut Reader<'_>| STORED_TYPES.get(usize::from(reader.u8()?));
        Some(Self {
            digits: read_text(reader)?.to_owned(),
            codes_len: binary::read_unsigned(reader)?.try_into().ok()?,
            e164: read_option(reader, read_text)?.map(str::to_owned),
            country: read_option(reader, Country::decode)?,
            number_type: read_option(reader, read_type)?.copied(),
            home: read_option(reader, Country::decode)?,
            is_abroad: binary::read_bool(reader)?,
        })
    }
}

/// A type is stored as its index in this list, so a new type goes at the end.
#[rustfmt::skip]
static STORED_TYPES: [NumberType; NumberType::WORDS.len()] = {
    use NumberType::*;
    [
        Fixed, Mobile, FixedOrMobile, TollFree, PremiumRate, SharedCost, Voip, Personal, Pager,
        UniversalAccess, Voicemail, Satellite,
    ]
};

words! {
    /// The type of line or service that a number belongs to.
    NumberType {
        /// A fixed line.
        Fixed "fixed",
        /// A mobile.
        Mobile "mobile",
        /// A fixed line or a mobile, where the number does not distinguish them, as in North
        /// America.
        FixedOrMobile "fixed_or_mobile",
        /// A freephone service.
        TollFree "toll_free",
        /// A service that costs more than a call.
        PremiumRate "premium_rate",
        /// A service whose cost the two parties share.
        SharedCost "shared_cost",
        /// A range for voice over IP.
        Voip "voip",
        /// A number that follows a person.
        Personal "personal",
        /// A pager.
        Pager "pager",
        /// A company's single number for all its sites.
        UniversalAccess "universal_access",
        /// Access to voicemail.
        Voicemail "voicemail",
        /// A satellite network.
        Satellite "satellite",
    }
}

/// The digit strings that an element in any country may report for an E.164 number. For a prefix of
/// an E.164 number, returns the corresponding prefixes.
pub fn international_forms(e164: &str) -> [String; 3] {
    let [first, second] = INTERNATIONAL_PREFIXES;
    ["", first, second].map(|prefix| format!("{prefix}{}", e164.trim_start_matches('+')))
}

/// Like [`international_forms`], for elements in the number's own country. Also returns that
/// country's calling code.
pub fn national_forms(e164: &str) -> Option<(u16, [String; 2])> {
    let (code, national) = split_calling_code(e164.trim_start_matches('+'))?;
    Some((code, ["", national_prefix(code)].map(|prefix| format!("{prefix}{national}"))))
}
