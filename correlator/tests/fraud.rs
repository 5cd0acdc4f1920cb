//! The fraud rules, as a table.

#![allow(clippy::unwrap_used, reason = "a failed unwrap fails the test")]

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use correlator::fraud::{History, Observation, Watch};
use correlator::{
    Call, ClockSteps, Context, EventSet, Period, Received, Rules, Source, Time, toml_file,
};
use em_codec::{
    AttributeId as Id, Bcid, EventMessage, EventTime, EventType, Header, TerminationCause, Zone,
};
use jiff::tz::Offset;

/// A rule, one number's calls, and the alerts as `level value`.
///
/// A call is `START CALLED END`: the second at which it starts, after noon on a Wednesday, and then
/// the seconds of talk, or `rang`, or `up`. `+SECONDS` lets time pass. Calls arrive all at once, as
/// from a file, unless time passes between them.
#[rustfmt::skip]
const TABLE: &[(&str, &str, &str)] = &[
    ("metric='total_calls'\nwindow='1m'\nwarning=2\ncritical=3", "0 1 5, 30 2 5, 59 3 rang", "warning 2, critical 3"),
    // A backlog does not count as a burst, and its order does not matter.
    ("metric='total_calls'\nwindow='1m'\nwarning=2", "0 1 5, 60 2 5, 120 3 5", ""),
    ("metric='calls_per_minute'\nwarning=3", "50 1 5, 25 1 5, 0 1 5", "warning 3"),
    ("metric='concurrent_calls'\nwarning=2", "0 1 10, 10 1 10, 20 1 rang, 30 1 up", ""),
    ("metric='concurrent_calls'\nwarning=3", "0 1 up, 600 1 700, 1200 1 rang", "warning 3"),
    // A call whose end is lost drops out, by either clock.
    ("metric='concurrent_calls'\nwarning=2", "0 1 up, 14401 1 up", ""),
    ("metric='concurrent_calls'\nwarning=2", "0 1 up, +14401, 5 1 up", ""),
    ("metric='sequential_calls'\nwarning=3", "0 1 5, 10 1 5, 20 2 5, 30 1 5, 40 1 5", ""),
    ("metric='sequential_calls'\nwarning=3", "0 2 5, 10 1 5, 20 1 5, 30 1 5", "warning 3"),
    ("metric='call_duration'\nwarning='1m'\ncritical=120", "0 1 59, 100 1 up, +59", ""),
    ("metric='call_duration'\nwarning='1m'\ncritical=120", "0 1 up, +500", "warning 60, critical 120"),
    ("metric='call_duration'\nwarning='4h'\ncritical='5h'", "0 1 up, +99999", "warning 14400"),
    ("metric='total_duration'\nwarning='5m'", "0 1 100, 200 1 up, 200 2 up, +999", "warning 300"),
    ("metric='distinct_destinations'\nwarning=3", "0 1 5, 10 2 5, 20 1 5, 30 2 5", ""),
    ("metric='distinct_destinations'\nwarning=3", "0 1 5, 10 2 5, 20 1 5, 30 3 5", "warning 3"),
    ("metric='short_calls'\nwarning=2\ncritical=3", "0 1 rang, 10 1 3, 20 1 up, 30 1 2", "warning 2"),
    ("metric='total_calls'\nwarning=1\nquiet='1m'", "0 1 5, 60 1 5, 61 1 5", "warning 1, warning 3"),
    ("metric='total_calls'\nwarning=2\ncalled_prefix=['+44', '00']", "0 4420 5, 9 4520 5, 19 0033 5", "warning 2"),
    ("metric='total_calls'\nwarning=1\nexempt='201 555 01*'", "0 1 5", ""),
    ("metric='total_calls'\nwarning=1\nexempt='20155501'", "0 1 5", "warning 1"),
    ("metric='total_calls'\nwarning=2\nhours='22:00-12:01'", "0 1 5, 60 1 5", ""),
    ("metric='total_calls'\nwarning=1\nhours='21-22'\ntime_zone='Asia/Tokyo'", "0 1 5", "warning 1"),
    ("metric='total_calls'\nwarning=1\nweekdays=['thu']", "0 1 5", ""),
    ("metric='total_calls'\nwarning=1\nweekdays=['thu']", "43200 1 5", "warning 1"),
];

/// One number's history, kept as the server keeps it.
struct Evaluator {
    watch: Watch,
    stored: BTreeMap<String, (Vec<u8>, i64)>,
    now_ms: i64,
    alerts: Vec<String>,
    calls: u32,
}

impl Evaluator {
    fn new(rules: &[&str]) -> Self {
        let read = |(index, rule)| toml_file::parse(&format!("name='{index}'\n{rule}")).unwrap();
        let watch = Watch::new(
            rules.iter().enumerate().map(read).collect(),
            Period::from_seconds(4 * 3600),
        );
        Self { watch, stored: BTreeMap::new(), now_ms: 0, alerts: Vec::new(), calls: 0 }
    }

    fn observe(&mut self, start_s: i64, called: &str, end: &str) -> Observation {
        self.calls += 1;
        let (noon, element) =
            ("2026-07-01T12:00:00Z".parse::<Time>().unwrap(), "1".parse().unwrap());
        let bcid = Bcid::new(noon.timestamp(), element, Some(Zone::UTC), self.calls);
        let event = |event_type, after_s: i64| {
            let time =
                Offset::UTC.to_datetime(noon.plus_ms((start_s + after_s) * 1000).timestamp());
            EventMessage::new(Header::new(bcid, event_type, element, EventTime::new(time)))
        };
        let ended = |event_type, after_s| {
            event(event_type, after_s)
                .with(Id::CALL_TERMINATION_CAUSE, TerminationCause::new(1, 16))
        };
        let start = event(EventType::SIGNALING_START, 0).with(Id::DIRECTION_INDICATOR, 1u64);
        let mut events = vec![
            start
                .with(Id::CALLING_PARTY_NUMBER, "2015550101")
                .with(Id::CALLED_PARTY_NUMBER, called),
        ];
        events.extend(match (end, end.parse()) {
            (_, Ok(talk_s)) => vec![
                event(EventType::CALL_ANSWER, 0),
                ended(EventType::CALL_DISCONNECT, talk_s),
                ended(EventType::SIGNALING_STOP, talk_s),
            ],
            ("rang", _) => vec![ended(EventType::SIGNALING_STOP, 2)],
            _ => vec![event(EventType::CALL_ANSWER, 0)],
        });
        let source = Source::Radius(Ipv4Addr::LOCALHOST.into());
        let set: EventSet =
            events.into_iter().map(|event| Received::new(event, source, noon)).collect();
        let (rules, steps) = (Rules::builtin(), ClockSteps::default());
        let call = Call::read(&set, Context::new(&rules, &None, &steps)).unwrap();
        Observation::of(&call, false, self.now_ms).unwrap()
    }

    fn call(&mut self, start_s: i64, called: &str, end: &str) {
        let seen = self.observe(start_s, called, end);
        for number in Vec::from_iter(self.watch.numbers_of(&seen)) {
            self.review(number, &[&seen]);
        }
    }

    fn wait(&mut self, seconds: i64) {
        let until_ms = self.now_ms + seconds * 1000;
        while let Some((number, (_, wake_ms))) =
            self.stored.iter().find(|(_, (_, wake_ms))| *wake_ms <= until_ms)
        {
            self.now_ms = *wake_ms;
            self.review(&number.clone(), &[]);
        }
        self.now_ms = until_ms;
    }

    fn review(&mut self, number: &str, observations: &[&Observation]) {
        let stored = self.stored.remove(number);
        let mut history =
            stored.map(|(bytes, _)| History::decode(&bytes).unwrap()).unwrap_or_default();
        let verdict = self.watch.review(number, &mut history, observations, self.now_ms);
        self.alerts.extend(
            verdict
                .findings
                .iter()
                .map(|found| format!("{} {}", found.level.as_str(), found.value)),
        );
        let mut bytes = Vec::new();
        history.encode(&mut bytes);
        self.stored.extend(verdict.wake_ms.map(|wake_ms| (number.to_owned(), (bytes, wake_ms))));
    }
}

#[test]
fn each_rule_raises_what_the_table_says_and_then_forgets() {
    for (rule, calls, expected) in TABLE {
        let mut evaluator = Evaluator::new(&[rule]);
        for step in calls.split(", ") {
            match Vec::from_iter(step.split(' '))[..] {
                [start, called, end] => evaluator.call(start.parse().unwrap(), called, end),
                _ => evaluator.wait(step.parse().unwrap()),
            }
        }
        assert_eq!(evaluator.alerts.join(", "), *expected, "{rule}\n{calls}");
        evaluator.wait(4 * 86_400);
        assert!(evaluator.stored.is_empty(), "{rule}\n{calls}");
    }
}

#[test]
fn a_history_is_bounded_and_a_flood_hides_nothing_from_another_rule() {
    let mut evaluator = Evaluator::new(&[
        "metric='short_calls'\nwarning=1",
        "metric='total_calls'\ncalled_prefix='00'\nwarning=2",
    ]);
    evaluator.call(0, "0044", "5");
    let mut sizes = Vec::new();
    for start_s in [10, 20] {
        let flood: Vec<_> = (0..2100).map(|_| evaluator.observe(start_s, "1", "5")).collect();
        evaluator.review("2015550101", &Vec::from_iter(&flood));
        sizes.push(evaluator.stored["2015550101"].0.len());
    }
    evaluator.call(30, "0044", "5");
    assert_eq!((sizes[0], evaluator.alerts), (sizes[1], vec!["warning 2".to_owned()]));
}

#[test]
fn a_call_is_remembered_only_while_a_rule_counts_it() {
    let mut evaluator = Evaluator::new(&["metric='short_calls'\nwarning=2"]);
    evaluator.call(0, "1", "rang");
    assert_eq!(evaluator.stored.len(), 1);
    // The same call, now that its answer has come late.
    evaluator.calls -= 1;
    evaluator.call(0, "1", "60");
    assert_eq!(evaluator.stored.len(), 0);
}
