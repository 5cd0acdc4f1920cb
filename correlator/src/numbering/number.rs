//! A telephone number, and the forms in which it is compared.

use serde::{Deserialize, Serialize};

use super::plan::{Country, national_prefix, split_calling_code};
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

    pub(crate) fn digits(&self) -> &str {
        &self.digits
    }

    /// The key that distinguishes this number from others: its E.164 form if it was parsed with a
    /// plan, and otherwise its digits.
    pub(crate) fn identity(&self) -> &str {
        self.home.and(self.e164()).unwrap_or(&self.digits)
    }

    /// Whether a caller in the plan's country must dial an international prefix for this number.
    /// Within the North American plan, a number can be abroad and need no prefix.
    pub(super) fn needs_international_prefix(&self) -> bool {
        self.home.map_or(self.is_abroad, |_| self.national_number().is_none())
    }

    /// The digits after the country code, if the number has the plan's country code.
    pub(super) fn national_number(&self) -> Option<&str> {
        let (code, national) = split_calling_code(self.e164()?.get(1..)?)?;
        (code == self.home?.calling_code()).then_some(national)
    }
}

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
