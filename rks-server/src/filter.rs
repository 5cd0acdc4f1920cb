//! Which calls a search, a stream, a consumer or an export is about.

use correlator::cdr::{Direction, Status};
use correlator::{Time, number_key};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

/// Every condition must hold. Numbers may be typed with or without `+`, spaces and dashes.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize, IntoParams, ToSchema)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Filter {
    pub calling_number: Option<String>,
    pub called_number: Option<String>,
    pub charge_number: Option<String>,
    pub calling_prefix: Option<String>,
    pub called_prefix: Option<String>,
    pub charge_prefix: Option<String>,
    /// Calls that started at or after this time.
    pub from: Option<Time>,
    /// Calls that started before this time.
    pub to: Option<Time>,
    pub status: Option<Status>,
    pub kind: Option<String>,
    pub category: Option<String>,
    pub direction: Option<Direction>,
    pub billable: Option<bool>,
    pub answered: Option<bool>,
    /// For a call that is still up, its duration is the time since its answer.
    pub min_duration_ms: Option<i64>,
    pub max_duration_ms: Option<i64>,
    /// The termination cause's code.
    pub cause: Option<i64>,
    /// The trunk group's number.
    pub trunk_group: Option<String>,
    /// Any of the call's senders.
    pub element_id: Option<String>,
    pub icid: Option<String>,
    /// Calls with an event of at least this Priority (TS 101 909-10 clause 8.2.4).
    #[param(maximum = 255)]
    #[schema(maximum = 255)]
    pub min_priority: Option<u8>,
    /// An IP address, or a User_ID.
    pub subscriber: Option<String>,
    #[param(maximum = 255)]
    #[schema(maximum = 255)]
    pub reservation_priority: Option<u8>,
    #[param(maximum = 255)]
    #[schema(maximum = 255)]
    pub min_reservation_priority: Option<u8>,
}

impl Filter {
    /// Refuses what would match every call by mistake, or could match none.
    pub fn check(&self) -> Result<(), &'static str> {
        let exact = [&self.calling_number, &self.called_number, &self.charge_number];
        let prefixes = [&self.calling_prefix, &self.called_prefix, &self.charge_prefix];
        let numbers = || exact.into_iter().chain(prefixes).flatten();
        let words = [
            &self.kind,
            &self.category,
            &self.trunk_group,
            &self.element_id,
            &self.icid,
            &self.subscriber,
        ];
        if numbers().any(|number| number_key(number).is_empty()) {
            return Err("a number or prefix has no digit");
        }
        let is_odd = |text: &String| text.is_empty() || text.contains(char::is_control);
        if numbers().chain(words.into_iter().flatten()).any(is_odd) {
            return Err("a value of the filter is empty, or holds a control character");
        }
        Ok(())
    }
}
