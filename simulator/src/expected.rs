//! The record that a call should become, derived from its plan.

use em_codec::{Bcid, Edition, EventType, TrunkGroup};
use serde::Serialize;

use crate::plan::{Numbering, Plan, Route, Side};

/// The expected content of a record. The fields have the same names and JSON as in the CDR.
///
/// Times are in UTC, as the reporting element stamped them, and so include the error of its clock.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the CDR describes each")]
pub struct Expected {
    pub bcid: Bcid,
    pub status: &'static str,
    pub direction: &'static str,
    pub billable: bool,
    pub category: Option<&'static str>,
    pub calling_number: String,
    pub called_number: String,
    pub start_time: String,
    pub answer_time: Option<String>,
    pub answered: bool,
    pub duration_ms: i64,
    pub event_count: usize,
    /// With [`standard_numbers`](crate::Profile::standard_numbers), on every record.
    #[serde(flatten)]
    pub parties: Option<ExpectedParties>,
    /// With [`standard_numbers`](crate::Profile::standard_numbers), on an originating record.
    #[serde(flatten)]
    pub origination: Option<ExpectedOrigination>,
}

/// The fields that identify a call and its parties, on a server whose country is `US`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the CDR describes each")]
pub struct ExpectedParties {
    pub call_id: Bcid,
    pub bill_to: Option<&'static str>,
    pub calling_e164: Option<String>,
    pub called_e164: Option<String>,
    pub called_country: Option<&'static str>,
}

/// The payer and the route, which an originating record has for the whole call.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the CDR describes each")]
pub struct ExpectedOrigination {
    pub charge_number: Option<String>,
    pub intl_code: Option<&'static str>,
    pub dial_around_code: Option<&'static str>,
    pub carrier_code: Option<&'static str>,
    pub trunk_group: Option<TrunkGroup>,
    pub configuration: Option<&'static str>,
}

/// What was reported under one BCID. Times are milliseconds from the call's start, each on the
/// clock of the element that reported it.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Reported {
    start_ms: i64,
    answer_ms: Option<i64>,
    disconnect_ms: Option<i64>,
    stop_ms: i64,
    event_count: usize,
}

impl Reported {
    pub fn add(&mut self, event_type: EventType, stamp_ms: i64) {
        self.event_count += 1;
        match event_type {
            EventType::SIGNALING_START => self.start_ms = stamp_ms,
            EventType::CALL_ANSWER => self.answer_ms = Some(stamp_ms),
            EventType::CALL_DISCONNECT => self.disconnect_ms = Some(stamp_ms),
            EventType::SIGNALING_STOP => self.stop_ms = stamp_ms,
            _ => {}
        }
    }
}

impl Expected {
    pub(crate) fn new(
        plan: &Plan,
        edition: Edition,
        side: Side,
        bcid: Bcid,
        call_id: Bcid,
        reported: Reported,
    ) -> Self {
        let shown = |after_ms| format!("{:.3}", plan.at(after_ms));
        let is_originating = side == Side::Originating;
        let billable = is_originating && plan.talk_ms.is_some();
        let end_ms = reported.disconnect_ms.unwrap_or(reported.stop_ms);
        let numbering = plan.numbering.as_ref();
        Self {
            bcid,
            status: "complete",
            direction: if is_originating { "originating" } else { "terminating" },
            billable,
            category: match plan.route {
                Route::Emergency => Some("emergency"),
                Route::Freephone(_) => Some("freephone"),
                _ => None,
            },
            calling_number: plan.calling.clone(),
            called_number: plan.called.clone(),
            start_time: shown(reported.start_ms),
            answer_time: reported.answer_ms.map(shown),
            answered: plan.talk_ms.is_some(),
            duration_ms: reported.answer_ms.map_or(0, |answer_ms| end_ms - answer_ms),
            event_count: reported.event_count,
            parties: numbering.map(|numbering| ExpectedParties {
                call_id,
                bill_to: billable.then_some(match plan.route {
                    Route::Incoming => "carrier",
                    Route::Freephone(_) => "called_party",
                    _ => "subscriber",
                }),
                calling_e164: numbering.calling_e164.clone(),
                called_e164: numbering.called_e164.clone(),
                called_country: numbering.called_country,
            }),
            origination: numbering
                .filter(|_| is_originating)
                .map(|numbering| ExpectedOrigination::new(plan, numbering, edition)),
        }
    }
}

impl ExpectedOrigination {
    fn new(plan: &Plan, numbering: &Numbering, edition: Edition) -> Self {
        let (is_answered, off_net_side) = (plan.talk_ms.is_some(), plan.off_net_side());
        Self {
            charge_number: is_answered.then(|| plan.payer().to_owned()),
            intl_code: numbering.intl_code,
            dial_around_code: numbering.dial_around_code,
            carrier_code: off_net_side.and_then(|_| plan.carrier()),
            trunk_group: off_net_side.map(|_| plan.trunk_group()),
            configuration: match off_net_side {
                Some(Side::Originating) => Some("off_net_to_on_net"),
                Some(Side::Terminating) => Some("on_net_to_off_net"),
                // In 2001, no event shows where an unanswered on-net call went.
                None if edition == Edition::Etsi2001 && !is_answered => None,
                None => Some("on_net_to_on_net"),
            },
        }
    }
}
