//! One number, in the forms that it is compared in.

use serde::{Deserialize, Serialize};

use super::plan::{Country, national_prefix, split_calling_code};
use crate::words::words;

/// What is dialled before a country code in most of the world, and in North America.
pub(super) const INTERNATIONAL_PREFIXES: [&str; 2] = ["00", "011"];

/// A telephone number, and what is known of it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Number {
    /// As reported, without marks. Beside an Intl_Code it starts with that code.
    pub(super) digits: String,
    /// How many of the digits are service codes and dial-around codes.
    pub(super) codes_len: usize,
    pub(super) e164: Option<String>,
    pub(super) country: Option<Country>,
    pub(super) number_type: Option<NumberType>,
    /// The country of the plan that it was read in.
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

    /// Whether it is outside the plan's country. Without a plan, an Intl_Code shows that, or the
    /// prefix 00 or 011.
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

    /// What tells it from other numbers: with a plan its E.164 form, and otherwise its digits.
    pub(crate) fn identity(&self) -> &str {
        self.home.and(self.e164()).unwrap_or(&self.digits)
    }

    /// Whether a caller in the plan's country must dial an international prefix for it. Within
    /// the North American plan, a number can be abroad and need none.
    pub(super) fn needs_international_prefix(&self) -> bool {
        self.home.map_or(self.is_abroad, |_| self.national_number().is_none())
    }

    /// What follows the country code, if that is the plan's own.
    pub(super) fn national_number(&self) -> Option<&str> {
        let (code, national) = split_calling_code(self.e164()?.get(1..)?)?;
        (code == self.home?.calling_code()).then_some(national)
    }
}

/// The digits that elements anywhere report for an E.164 number. For the start of a number, they
/// are the starts of those digits.
pub fn international_forms(e164: &str) -> [String; 3] {
    let [first, second] = INTERNATIONAL_PREFIXES;
    ["", first, second].map(|prefix| format!("{prefix}{}", e164.trim_start_matches('+')))
}

/// The same for elements in the number's own country, with its country calling code.
pub fn national_forms(e164: &str) -> Option<(u16, [String; 2])> {
    let (code, national) = split_calling_code(e164.trim_start_matches('+'))?;
    Some((code, ["", national_prefix(code)].map(|prefix| format!("{prefix}{national}"))))
}

words! {
    /// What a number leads to.
    NumberType {
        /// A fixed line.
        Fixed "fixed",
        /// A mobile.
        Mobile "mobile",
        /// Either, where the numbers do not tell them apart, as in North America.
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
        /// A company's one number for all its sites.
        UniversalAccess "universal_access",
        /// Access to voicemail.
        Voicemail "voicemail",
        /// A satellite network.
        Satellite "satellite",
    }
}
