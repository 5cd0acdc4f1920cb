//! Generates calls whose numbers are reported as they were dialled.

use fastrand::Rng;
use jiff::Timestamp;

use crate::plan::{CALL_REJECTED, NO_ANSWER, NORMAL_CLEARING, Plan, Route, USER_BUSY};
use crate::profile::Fraud;

/// Every number is in the 555 exchange, so that none is a real subscriber's.
pub(crate) fn ordinary(start: Timestamp, rng: &mut Rng) -> Plan {
    let mut number =
        |areas: std::ops::Range<u32>| format!("{}555{:04}", rng.u32(areas), rng.u32(..10_000));
    let (subscriber, nearby, distant) = (number(201..220), number(201..220), number(301..800));
    let (route, calling, called) = match rng.u8(..100) {
        0..25 => (Route::OnNet, subscriber, nearby),
        25..58 => (Route::Outgoing, subscriber, distant),
        58..60 => (Route::Outgoing, subscriber, format!("01144{distant}")),
        60..64 => (Route::Freephone(distant), subscriber, format!("80055501{:02}", rng.u8(..100))),
        64 => (Route::Emergency, subscriber, "911".to_owned()),
        _ => (Route::Incoming, distant, subscriber),
    };
    with_outcome(route, calling, called, start, rng)
}

/// Decides whether an ordinary call is answered, and how long it lasts.
pub(crate) fn with_outcome(
    route: Route,
    calling: String,
    called: String,
    start: Timestamp,
    rng: &mut Rng,
) -> Plan {
    let is_answered = route == Route::Emergency || rng.u8(..100) < 75;
    // Most calls are short, and a few are long.
    let talk_ms = 5000 + (rng.f64().powi(3) * 595_000.0) as i64;
    let failures = [USER_BUSY, NO_ANSWER, NO_ANSWER, CALL_REJECTED];
    Plan {
        route,
        calling,
        called,
        start,
        ring_ms: rng.i64(2000..25_000),
        talk_ms: is_answered.then_some(talk_ms),
        cause: if is_answered { NORMAL_CLEARING } else { failures[rng.usize(..4)] },
        numbering: None,
        signaling: None,
    }
}

/// Generates a fraudulent call. Its foreign number has the country code 999, which no country has.
pub(crate) fn fraudulent(fraud: Fraud, start: Timestamp, rng: &mut Rng) -> Plan {
    match fraud {
        Fraud::RevenueShare => Plan {
            route: Route::Outgoing,
            calling: "2015550166".to_owned(),
            called: format!("011999555{:04}", rng.u32(..10_000)),
            start,
            ring_ms: rng.i64(500..2000),
            talk_ms: Some(rng.i64(1_800_000..3_600_000)),
            cause: NORMAL_CLEARING,
            numbering: None,
            signaling: None,
        },
        Fraud::OneRing => Plan {
            route: Route::Incoming,
            calling: "+9995550142".to_owned(),
            called: format!("{}555{:04}", rng.u32(201..220), rng.u32(..10_000)),
            start,
            ring_ms: rng.i64(800..2500),
            talk_ms: None,
            cause: NORMAL_CLEARING,
            numbering: None,
            signaling: None,
        },
    }
}
