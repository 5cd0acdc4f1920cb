//! A subscription against a session's gates.

#![allow(clippy::unwrap_used, reason = "a failed unwrap fails the test")]

mod common;

use common::{g711, gates};
use pam::ru::Profile;
use pam::rx::Request;
use serde_json::{Value, json};

fn profile(limits: &Value) -> Profile {
    serde_json::from_value(json!({"logical_access_id": "line", "qos_profiles": limits})).unwrap()
}

#[test]
fn the_most_specific_limit_decides() {
    let mut request = g711();
    (request.application, request.priority) = (Some("voice".to_owned()), Some(3));
    let call = gates(&[request]);
    // A G.711 call takes 80 kbit/s each way.
    for (limits, calls) in [
        (json!([]), 3),
        (json!([{"uplink_kbps": 160}]), 2),
        (json!([{"uplink_kbps": 999, "downlink_kbps": 159}]), 1),
        (json!([{"uplink_kbps": 0}, {"media_types": ["audio"], "uplink_kbps": 80}]), 1),
        (json!([{"media_types": ["audio"], "uplink_kbps": 80}, {"applications": ["voice"]}]), 3),
        (json!([{"media_types": ["video"]}]), 0),
        (json!([{"applications": ["games"]}]), 0),
        (json!([{"max_priority": 3}]), 3),
        (json!([{"max_priority": 2}]), 0),
    ] {
        let is_admitted = |others: &usize| {
            profile(&limits).admit(&call, &[], &vec![call.clone(); *others].concat()).is_ok()
        };
        assert_eq!((0..3).take_while(is_admitted).count(), calls, "{limits}");
    }
}

#[test]
fn a_session_keeps_what_it_has_and_signalling_needs_no_subscription() {
    let with = |edit: fn(&mut Request)| {
        let mut request = g711();
        edit(&mut request);
        gates(&[request])
    };
    let (held, raised) =
        (with(|request| request.priority = Some(5)), with(|request| request.priority = Some(6)));
    let cut = profile(&json!([{"media_types": ["audio"], "uplink_kbps": 8, "max_priority": 0}]));
    assert_eq!(cut.admit(&held, &held, &held), Ok(()));
    assert!(
        cut.admit(&raised, &held, &[])
            .unwrap_err()
            .message
            .contains("Reservation-Priority up to 5")
    );
    let signalling = |bps| {
        let mut request =
            pam::pcscf::signalling([192, 0, 2, 10].into(), pam::End::new(None, None), 0);
        request.components[0].bandwidth_bps.up = Some(bps);
        gates(&[request])
    };
    for limits in [cut, profile(&json!([{"uplink_kbps": 80}]))] {
        let is_admitted = |bps| limits.admit(&signalling(bps), &[], &held).is_ok();
        assert_eq!([64_000, 65_000].map(is_admitted), [true, false]);
    }
}
