//! The parameters of simulated traffic.

use em_codec::Edition;
use jiff::{SignedDuration, Timestamp};

/// The parameters of the traffic to generate. The same profile always gives the same bytes.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Profile {
    /// The seed of every random choice.
    pub seed: u64,
    /// 2001, or else PacketCable 1.5.
    pub edition: Edition,
    /// The number of calls.
    pub calls: u64,
    /// How many calls start each second, on the elements' clocks.
    pub calls_per_second: f64,
    /// When the first call starts.
    pub start: Timestamp,
    /// The first sequence number of each element.
    pub first_sequence: u32,
    /// An offset for the elements' IDs, so that concurrent runs do not share sequence numbers.
    pub site: u8,
    /// Makes every call part of a fraud.
    pub fraud: Option<Fraud>,
    /// Reports numbers as PacketCable 1.5 clause 9 specifies: no dialling prefix, Intl_Code and
    /// Dial_Around_Code where they apply, and a blank Charge_Number unless another party pays. A
    /// busy outgoing call has no Interconnect_Start. [`Expected`](crate::Expected) gains the
    /// corresponding fields.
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
    /// One number abroad rings many subscribers once, so that they call back (wangiri).
    OneRing,
}

impl Profile {
    /// A profile of `calls` PacketCable 1.5 calls, at ten a second from `start`.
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

    /// The time from the first call's start until the last call has certainly ended.
    pub fn length(&self) -> SignedDuration {
        let longest_s = if self.fraud == Some(Fraud::RevenueShare) { 3630 } else { 630 };
        self.offset_of(self.calls).saturating_add(SignedDuration::from_secs(longest_s))
    }

    pub(crate) fn offset_of(&self, call: u64) -> SignedDuration {
        SignedDuration::from_millis((call as f64 * 1000.0 / self.calls_per_second) as i64)
    }
}
