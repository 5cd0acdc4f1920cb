//! The parameters of simulated traffic.

use em_codec::Edition;
use jiff::{SignedDuration, Timestamp};

/// What traffic to make. The same profile always gives the same bytes.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Profile {
    /// Decides every choice.
    pub seed: u64,
    /// 2001, or else PacketCable 1.5.
    pub edition: Edition,
    /// How many calls.
    pub calls: u64,
    /// How many start each second, on the elements' clocks.
    pub calls_per_second: f64,
    /// When the first starts.
    pub start: Timestamp,
    /// The first sequence number of each element.
    pub first_sequence: u32,
    /// Is added to the elements' IDs, so that several runs at once do not share a sequence.
    pub site: u8,
    /// Makes every call part of a fraud.
    pub fraud: Option<Fraud>,
    /// Reports numbers as PacketCable 1.5 clause 9 says: no dialling prefix, Intl_Code and
    /// Dial_Around_Code where they apply, and a blank Charge_Number unless somebody else pays. A
    /// busy outgoing call has no Interconnect_Start. [`Expected`] gains the fields that follow.
    ///
    /// The 2001 edition has neither code, so a number abroad has a `+`. Its Charge_Number always
    /// names the payer.
    pub standard_numbers: bool,
    /// Lets either side hang up first, delays signalling between the sides, and gives each element
    /// its own time zone and a fixed clock error. The 2001 edition has no zones, and stays in UTC.
    pub varied_elements: bool,
}

/// A pattern that fraud rules should catch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fraud {
    /// One subscriber's line makes many long calls at once to a range abroad.
    RevenueShare,
    /// One number abroad rings many subscribers once, so that they call it back.
    OneRing,
}

impl Profile {
    /// So many PacketCable 1.5 calls, ten a second from `start`.
    pub fn new(calls: u64, start: Timestamp) -> Self {
        Self {
            seed: 1,
            edition: Edition::PacketCable15,
            calls,
            calls_per_second: 10.0,
            start,
            first_sequence: 1,
            site: 0,
            fraud: None,
            standard_numbers: false,
            varied_elements: false,
        }
    }

    /// From the first call's start until the last call is surely over.
    pub fn length(&self) -> SignedDuration {
        let longest_s = if self.fraud == Some(Fraud::RevenueShare) { 3630 } else { 630 };
        self.offset_of(self.calls).saturating_add(SignedDuration::from_secs(longest_s))
    }

    pub(crate) fn offset_of(&self, call: u64) -> SignedDuration {
        SignedDuration::from_millis((call as f64 * 1000.0 / self.calls_per_second) as i64)
    }
}
