//! The decisions of a pass, in simulated time and under the built-in timers.

#![allow(clippy::unwrap_used, reason = "a failed unwrap fails the test")]

#[allow(dead_code, reason = "these tests need only some of the notation")]
#[path = "../scenarios/notation.rs"]
mod notation;
mod server;

use std::collections::BTreeMap;

use correlator::cdr::Status;
use correlator::pass::{Column, DayCounts, Origin, Purpose, Refusal};
use correlator::{EventSet, Rules};
use fastrand::Rng;
use simulator::{Profile, Traffic};

use crate::notation::Network;
use crate::server::Server;

const SETTLE_MS: i64 = 5000;
const INCOMPLETE_MS: i64 = 5 * 60_000;
const UNANSWERED_MS: i64 = 15 * 60_000;
const ANSWERED_MS: i64 = 49 * 3_600_000;

const REPLAY: Purpose = Purpose::Replay { accepts_too_old: false };
const JOURNAL: Origin = Origin::Journal(None);

/// Rules that give every answered call another category.
const NEW_RULES: &str = "[[category]]\nname = 'all'\nwhen.answered = true";

fn statuses(server: &Server) -> Vec<Status> {
    server.tables.feed.iter().map(|cdr| cdr.status).collect()
}

/// A server that has closed the complete call A.
fn with_closed_call(network: &mut Network) -> Server {
    let mut server = Server::new();
    server.receive(&network.call("A"));
    server.wait_ms(SETTLE_MS);
    assert_eq!(statuses(&server), [Status::Complete]);
    server
}

#[test]
fn a_call_closes_exactly_when_the_timer_of_its_phase_runs_out() {
    // The events are start, answer, disconnect and stop.
    for (kept, quiet_ms, status) in [
        (&[0, 1, 2, 3][..], SETTLE_MS, Status::Complete),
        (&[0, 1, 2], INCOMPLETE_MS, Status::Incomplete),
        (&[0, 1], ANSWERED_MS, Status::Incomplete),
        (&[0], UNANSWERED_MS, Status::Incomplete),
    ] {
        let (mut server, events) = (Server::new(), Network::modern().call("A"));
        server.receive(&Vec::from_iter(kept.iter().map(|index| events[*index].clone())));
        server.wait_ms(quiet_ms - 1);
        assert_eq!((statuses(&server), server.tables.open.len()), (vec![], 1), "{kept:?}");
        server.wait_ms(1);
        assert_eq!((statuses(&server), server.tables.open.len()), (vec![status], 0), "{kept:?}");
    }
}

#[test]
fn a_new_event_restarts_the_timer_and_a_duplicate_does_not() {
    let (mut server, events) = (Server::new(), Network::modern().call("A"));
    server.receive(&events[..3]);
    server.wait_ms(INCOMPLETE_MS - 1);
    assert_eq!(server.receive(&events[3..]).changed.len(), 1);
    server.wait_ms(SETTLE_MS - 1);
    let output = server.receive(&events);
    assert_eq!((output.counters.duplicates, output.changed.len()), (4, 0));
    assert_eq!(statuses(&server), []);
    server.wait_ms(1);
    assert_eq!(statuses(&server), [Status::Complete]);

    server.receive(&events);
    assert!(server.tables.open.is_empty(), "duplicates do not reopen a closed call");
    assert_eq!(server.totals(), [12, 4, 0, 8, 0, 0]);
}

#[test]
fn a_call_is_talking_from_its_answer_to_its_disconnect() {
    let (mut server, mut network) = (Server::new(), Network::modern());
    let is_talking = network.call("A").into_iter().map(|event| {
        server.receive(&[event]);
        server.tables.open.values().all(|(_, waiting)| waiting.talking_since.is_some())
    });
    assert_eq!(Vec::from_iter(is_talking), [false, true, false, false]);
}

#[test]
fn a_late_event_makes_a_second_revision_and_takes_back_the_incomplete_count() {
    let (mut server, events) = (Server::new(), Network::modern().call("A"));
    let incomplete = |output: correlator::pass::Output| -> i64 {
        output.reconciliation.minutes().values().map(|minute| minute.incomplete).sum()
    };
    server.receive(&events[..3]);
    assert_eq!(incomplete(server.wait_ms(INCOMPLETE_MS)), 1);
    server.receive(&events[3..]);
    let (_, waiting) = &server.tables.open[&events[0].header.bcid];
    assert!(waiting.is_published && !waiting.is_listed);
    assert_eq!(server.totals(), [4, 3, 1, 0, 0, 0]);
    assert_eq!(incomplete(server.wait_ms(SETTLE_MS)), -1);
    assert_eq!(statuses(&server), [Status::Incomplete, Status::Complete]);
    assert_eq!(server.tables.feed[1].replaces, Some(1));
    assert_eq!(server.totals(), [4, 4, 0, 0, 0, 0]);
}

#[test]
fn a_media_alive_gives_an_interim_revision_and_the_call_stays_open() {
    let (mut server, mut network) = (Server::new(), Network::modern());
    server.receive(&network.call("A")[..2]);
    server.receive(&[network.event("A 2026-07-02T00:00:00.000 cms media_alive")]);
    server.wait_ms(SETTLE_MS);
    assert_eq!(statuses(&server), [Status::Interim]);
    assert!(server.tables.open[&network.bcid("A")].1.is_listed);
    server.wait_ms(ANSWERED_MS - SETTLE_MS);
    assert_eq!(statuses(&server), [Status::Interim, Status::Incomplete]);
}

#[test]
fn an_unread_file_delays_an_incomplete_call_only_if_it_arrived_before_the_call_was_due() {
    for (count, quiet_ms, backlog_ms, closes) in [
        (3, INCOMPLETE_MS + 999, 1000, false),
        (3, INCOMPLETE_MS + 1000, 1000, true),
        (4, SETTLE_MS, 1000, true),
    ] {
        let mut server = Server::new();
        server.receive(&Network::modern().call("A")[..count]);
        server.checkpoint.now_ms = quiet_ms;
        server.pass(Purpose::Live { backlog_ms }, &[], JOURNAL, &[]);
        assert_eq!(server.tables.feed.len(), usize::from(closes), "{count} {quiet_ms}");
        // Once the file has been read, nothing delays the call.
        server.wait_ms(1000);
        assert_eq!(server.tables.feed.len(), 1);
    }
}

#[test]
fn events_that_make_no_record_are_parked_until_a_call_joins_them() {
    let (mut server, mut network) = (Server::new(), Network::modern());
    let output =
        server.receive(&[network.event("A 11:59:00.000 cms time_change time_adjustment=700")]);
    assert_eq!(output.clock_steps.len(), 1);
    server.wait_ms(10 * ANSWERED_MS);
    assert_eq!(server.tables.open[&network.bcid("A")].1.wake_ms, None);
    assert_eq!((statuses(&server), server.totals()), (vec![], [1, 0, 0, 0, 0, 1]));

    server.receive(&network.call("A"));
    server.wait_ms(SETTLE_MS);
    assert_eq!((statuses(&server), server.totals()), (vec![Status::Complete], [5, 5, 0, 0, 0, 0]));
}

#[test]
fn a_late_other_half_gives_the_closed_half_one_revision() {
    let (mut server, mut network) = (Server::new(), Network::modern());
    server.halves.push([network.bcid("A"), network.bcid("B")]);
    server.receive(&network.call("A"));
    server.wait_ms(SETTLE_MS);
    for event in network.events(
        "B 12:00:00.100 mgc signaling_start side=terminating calling=2015550101 called=2015550102
         B 12:00:05.000 mgc call_answer related=A
         B 12:00:00.200 mgc interconnect_start trunk=1002 carrier=0288",
    ) {
        server.receive(&[event]);
        server.wait_ms(SETTLE_MS - 1);
    }
    assert_eq!(server.tables.feed.len(), 1);
    server.wait_ms(1);
    let carriers = server.tables.feed.iter().map(|cdr| (cdr.bcid, cdr.carrier_code.as_deref()));
    assert_eq!(
        Vec::from_iter(carriers),
        [None, Some("0288")].map(|code| (network.bcid("A"), code))
    );
}

#[test]
fn a_late_clock_step_revises_only_the_calls_that_span_it() {
    for (time, durations_ms) in [("12:00:30", &[60_000, 59_000][..]), ("12:05:00", &[60_000])] {
        let mut network = Network::modern();
        let mut events = network.call("A");
        let mut step = network.event(&format!("T {time}.000 cms time_change time_adjustment=1000"));
        if durations_ms.len() == 2 {
            step.header.sequence = 3;
            (events[2].header.sequence, events[3].header.sequence) = (4, 5);
        }
        let mut server = Server::new();
        server.receive(&events);
        server.wait_ms(SETTLE_MS);
        server.rules = Rules::parse(NEW_RULES).unwrap();
        server.receive(&[step]);
        server.reopen(network.bcid("A"));
        server.wait_ms(0);
        let actual = server.tables.feed.iter().map(|cdr| cdr.duration_ms.unwrap());
        assert_eq!(Vec::from_iter(actual), durations_ms);
        assert_eq!(server.totals(), [5, 4, 0, 0, 0, 1]);
    }
}

#[test]
fn a_replay_closes_a_closed_call_at_once_and_revises_it_only_if_its_record_changes() {
    let mut network = Network::modern();
    let mut server = with_closed_call(&mut network);
    server.receive(&network.call("B"));
    let both = [network.bcid("A"), network.bcid("B")];
    assert!(server.pass(REPLAY, &[], JOURNAL, &both).replayed.is_empty());

    server.rules = Rules::parse(NEW_RULES).unwrap();
    let replayed = server.pass(REPLAY, &[], JOURNAL, &both).replayed;
    let categories =
        replayed.iter().map(|revision| (revision.cdr.bcid, revision.cdr.category.as_deref()));
    assert_eq!(Vec::from_iter(categories), [(both[0], Some("all"))]);
    assert_eq!(Vec::from_iter(server.tables.open.keys().copied()), [both[1]]);
}

#[test]
fn after_a_purge_an_old_event_counts_only_in_a_call_that_has_another_old_event() {
    let (mut server, mut network) = (Server::new(), Network::modern());
    let (kept, purged) = (network.call("A"), network.call("B"));
    server.receive(&kept[..1]);
    server.checkpoint.purged_before = Some("2026-07-02T00:00:00Z".parse().unwrap());
    server.receive(&kept[1..]);
    assert_eq!(server.refusals, []);

    // A newer event does not prove that the call was never billed.
    server.receive(&[network.event("B 2026-07-02T00:00:00.000 cms media_alive")]);
    server.receive(&purged);
    assert_eq!(server.refusals, [Refusal::TooOld; 4]);
    assert_eq!(server.totals(), [9, 0, 5, 0, 4, 0]);

    assert_eq!(server.pass(REPLAY, &purged, Origin::Reject(7), &[]).released, []);
    assert_eq!(server.totals(), [9, 0, 5, 0, 4, 0]);
    let accepting = Purpose::Replay { accepts_too_old: true };
    let released = server.pass(accepting, &purged, Origin::Reject(7), &[]).released;
    assert_eq!(released, [(7, network.bcid("B")); 4]);
    assert_eq!(server.totals(), [9, 0, 9, 0, 0, 0]);
}

#[test]
fn a_full_call_refuses_further_events() {
    let (mut server, mut network) = (Server::new(), Network::modern());
    let alive = |_| network.event("A 12:00:00.000 cms media_alive");
    server.receive(&Vec::from_iter((0..=EventSet::MAX_EVENTS).map(alive)));
    assert_eq!(server.refusals, [Refusal::TooManyEvents]);
    assert_eq!(server.totals(), [10_001, 0, 10_000, 0, 1, 0]);
}

#[test]
fn an_event_is_reconciled_under_the_day_of_its_arrival_if_the_reconciliation_had_begun() {
    let (mut server, events) = (Server::new(), Network::modern().call("A"));
    server.checkpoint.reconciled_since = Some("2026-07-01T23:59:30Z".parse().unwrap());
    for part in [&events[..1], &events[1..2], &events[2..]] {
        server.receive(part);
        server.wait_ms(40_000);
    }
    let days = server.days.iter().map(|(day, counts)| (day.to_string(), counts.0));
    assert_eq!(
        Vec::from_iter(days),
        [
            ("2026-07-01T00:00:00.000Z".to_owned(), [1, 1, 0, 0, 0, 0]),
            ("2026-07-02T00:00:00.000Z".to_owned(), [2, 2, 0, 0, 0, 0]),
        ]
    );
    assert_eq!(DayCounts([21, 1, 2, 3, 4, 5]).difference(), 6);
}

/// The expected counts come from what is stored, and the expected bills from the simulator's plan.
#[test]
fn with_duplicates_delays_and_any_order_every_day_balances_and_the_last_revisions_are_right() {
    for seed in 0..40 {
        let (mut rng, mut server) = (Rng::with_seed(seed), Server::new());
        let mut profile = Profile::new(4, "2026-07-01T12:00:00Z".parse().unwrap());
        profile.seed = seed;
        let expected = Vec::from_iter(Traffic::expected(&profile));
        server.halves.extend(expected.chunks(2).map(|pair| [pair[0].bcid, pair[1].bcid]));
        let mut events = Vec::from_iter(Traffic::new(profile).map(|emission| emission.event));
        let distinct = events.len() as i64;
        events.extend(events.clone().into_iter().filter(|_| rng.u8(..4) == 0));
        rng.shuffle(&mut events);

        for part in events.chunks(rng.usize(1..8)) {
            server.receive(part);
            server.wait_ms(rng.choice([0, 1000, SETTLE_MS, UNANSWERED_MS]).unwrap());
            assert!(server.days.values().all(|day| day.difference() == 0), "seed {seed}");
            let in_cdrs = server.tables.published.values().map(|call| call.events.len() as i64);
            assert_eq!(
                server.totals()[Column::InCdrs as usize],
                in_cdrs.sum::<i64>(),
                "seed {seed}"
            );
        }
        server.wait_ms(ANSWERED_MS);
        let received = events.len() as i64;
        assert_eq!(server.totals(), [received, distinct, 0, received - distinct, 0, 0]);
        let actual =
            server.tables.feed.iter().map(|cdr| (cdr.bcid, (cdr.billable, cdr.duration_ms)));
        let expected = expected.iter().map(|cdr| (cdr.bcid, (cdr.billable, Some(cdr.duration_ms))));
        assert_eq!(BTreeMap::from_iter(actual), BTreeMap::from_iter(expected), "seed {seed}");
    }
}
