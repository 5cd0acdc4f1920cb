//! Generates calls whose numbers are reported as PacketCable 1.5 clause 9 specifies.
//!
//! Every number is in the 555 exchange, in a range that a regulator reserves for fiction, or under
//! the country code 999, which no country has.

use em_codec::Edition;
use fastrand::Rng;
use jiff::Timestamp;

use crate::calls;
use crate::plan::{Numbering, Plan, Route, USER_BUSY};
use crate::profile::Fraud;

/// The area codes of subscribers.
const HOME_AREAS: &[u16] = &[201, 203, 212, 215, 516, 609, 718, 732, 845, 908, 914, 973];
/// The area codes of other networks. 252 and 656 begin like the codes of Somalia and Singapore.
const DISTANT_AREAS: &[u16] =
    &[206, 213, 252, 303, 305, 312, 404, 415, 503, 602, 617, 656, 713, 808, 919, 972];
const DIAL_AROUND_CODES: &[&str] = &["1010222", "1010288", "1010333"];
/// Measured rate and flat rate.
const BILLING_TYPES: &[u64] = &[1, 3];
const NORTH_AMERICA: &str = "1";

/// Telephone numbers that differ only in their last digits.
#[derive(Clone, Copy, Debug)]
struct NumberRange {
    country: Option<&'static str>,
    country_code: &'static str,
    prefix: &'static str,
    free_digits: u32,
}

const ABROAD: &[NumberRange] = &[
    NumberRange { country: Some("GB"), country_code: "44", prefix: "2079460", free_digits: 3 },
    NumberRange { country: Some("FR"), country_code: "33", prefix: "19900", free_digits: 4 },
    NumberRange { country: Some("DE"), country_code: "49", prefix: "3023125", free_digits: 3 },
    NumberRange { country: Some("AU"), country_code: "61", prefix: "25550", free_digits: 4 },
    NumberRange { country: Some("JM"), country_code: "1", prefix: "87655501", free_digits: 2 },
    NumberRange { country: Some("CA"), country_code: "1", prefix: "41655501", free_digits: 2 },
];
const FREEPHONE: NumberRange =
    NumberRange { country: Some("US"), country_code: "1", prefix: "80055501", free_digits: 2 };
const UNASSIGNED: NumberRange =
    NumberRange { country: None, country_code: "999", prefix: "555", free_digits: 4 };

/// A number as it is reported, and what it means.
#[derive(Debug, Default)]
struct Number {
    reported: String,
    e164: Option<String>,
    country: Option<&'static str>,
    intl_code: Option<&'static str>,
}

/// Generates calls with the attributes that one edition has.
pub(crate) struct StandardCalls<'a> {
    pub edition: Edition,
    pub rng: &'a mut Rng,
}

impl StandardCalls<'_> {
    pub fn ordinary(&mut self, start: Timestamp) -> Plan {
        let subscriber = self.domestic(HOME_AREAS);
        let (route, calling, called) = match self.rng.u8(..100) {
            0..25 => (Route::OnNet, subscriber, self.domestic(HOME_AREAS)),
            25..54 => (Route::Outgoing, subscriber, self.domestic(DISTANT_AREAS)),
            54..60 => {
                let range = self.pick(ABROAD);
                (Route::Outgoing, subscriber, self.dialed(range))
            }
            60..64 => {
                let returned = self.domestic(DISTANT_AREAS).reported;
                (Route::Freephone(returned), subscriber, self.dialed(FREEPHONE))
            }
            64 => {
                let short_code = Number { reported: "911".to_owned(), ..Number::default() };
                (Route::Emergency, subscriber, short_code)
            }
            _ => (Route::Incoming, self.domestic(DISTANT_AREAS), subscriber),
        };
        let mut numbering = self.numbering(&route, &calling, &called);
        let is_long_distance = route == Route::Outgoing && called.country == Some("US");
        if is_long_distance && !self.is_2001() && self.chance(10) {
            numbering.dial_around_code = Some(self.pick(DIAL_AROUND_CODES));
        }
        if route == Route::OnNet && self.chance(4) {
            // A collect call.
            numbering.other_payer = Some(called.reported.clone());
        } else if route == Route::Outgoing && self.chance(3) {
            // A call that is billed to a third party.
            numbering.other_payer = Some(self.domestic(HOME_AREAS).reported);
        }
        let mut plan =
            calls::with_outcome(route, calling.reported, called.reported, start, self.rng);
        if plan.cause == USER_BUSY {
            // A busy line never rings.
            plan.ring_ms = self.rng.i64(600..1500);
        }
        Plan { numbering: Some(numbering), ..plan }
    }

    /// The fraud's usual call, with standard numbers.
    pub fn fraudulent(&mut self, fraud: Fraud, start: Timestamp) -> Plan {
        let plan = calls::fraudulent(fraud, start, self.rng);
        let (calling, called) = match fraud {
            Fraud::RevenueShare => (Number::domestic(plan.calling), self.dialed(UNASSIGNED)),
            Fraud::OneRing => {
                (Number::international(plan.calling, None), self.domestic(HOME_AREAS))
            }
        };
        let numbering = Some(self.numbering(&plan.route, &calling, &called));
        Plan { calling: calling.reported, called: called.reported, numbering, ..plan }
    }

    fn numbering(&mut self, route: &Route, calling: &Number, called: &Number) -> Numbering {
        let mut numbering = Numbering {
            calling_e164: calling.e164.clone(),
            called_e164: called.e164.clone(),
            called_country: called.country,
            intl_code: called.intl_code,
            ..Numbering::default()
        };
        if self.is_2001() {
            return numbering;
        }
        // A JIP is the area code and exchange of the caller's switch.
        if calling.country == Some("US") && self.chance(30) {
            numbering.jip = calling.reported.get(..6).map(str::to_owned);
        }
        if *route != Route::Incoming && self.chance(30) {
            numbering.billing_type = Some(self.pick(BILLING_TYPES));
        }
        // An emergency trunk has no inter-exchange carrier (tables 24 and 25).
        numbering.omits_carrier = *route == Route::Emergency;
        numbering
    }

    fn domestic(&mut self, areas: &[u16]) -> Number {
        Number::domestic(format!("{}555{:04}", self.pick(areas), self.rng.u32(..10_000)))
    }

    /// A number in `range`, as a CMS reports it once the dialling prefix is removed.
    fn dialed(&mut self, range: NumberRange) -> Number {
        let NumberRange { country, country_code, prefix, free_digits } = range;
        let last_digits = self.rng.u32(..10u32.pow(free_digits));
        let national = format!("{prefix}{last_digits:0width$}", width = free_digits as usize);
        let e164 = format!("+{country_code}{national}");
        let (reported, intl_code) = if country_code == NORTH_AMERICA {
            (national, None)
        } else if self.is_2001() {
            // 2001 has no Intl_Code, and asks for an E.164 number.
            return Number::international(e164, country);
        } else if self.rng.bool() {
            // The standard does not say whether the number repeats the country code.
            (format!("{country_code}{national}"), Some(country_code))
        } else {
            (national, Some(country_code))
        };
        Number { reported, e164: Some(e164), country, intl_code }
    }

    fn is_2001(&self) -> bool {
        self.edition == Edition::Etsi2001
    }

    fn chance(&mut self, percent: u8) -> bool {
        self.rng.u8(..100) < percent
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }
}

impl Number {
    /// Ten digits in the United States.
    fn domestic(reported: String) -> Self {
        Self { e164: Some(format!("+1{reported}")), reported, country: Some("US"), intl_code: None }
    }

    /// A number that is reported in E.164 form, with its `+`.
    fn international(e164: String, country: Option<&'static str>) -> Self {
        Self { reported: e164.clone(), e164: Some(e164), country, intl_code: None }
    }
}
