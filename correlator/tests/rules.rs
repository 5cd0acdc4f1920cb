//! What an operator's rules can do, and how their mistakes are explained.

#![allow(clippy::unwrap_used, reason = "a failed unwrap fails the test")]

use correlator::cdr::Status;
use correlator::{
    Call, ClockSteps, Context, EventSet, Period, Received, Rules, Source, Step, Time,
};
use em_codec::{
    AttributeId as Id, ElementType, EventMessage, EventType, Header, TerminationCause, TrunkGroup,
};
use serde_json::{Value, json};

/// An answered half call from an MGC to +44 20 7946 0958 over trunk group 0042, with two queries.
fn call() -> EventSet {
    let mut sequence = 0;
    let mut event = |event_type| {
        sequence += 1;
        let time = format!("2026070112000{sequence}.000").parse().unwrap();
        let mut header = Header::new(
            "00".repeat(24).parse().unwrap(),
            event_type,
            "33001".parse().unwrap(),
            time,
        );
        (header.sequence, header.element_type) = (sequence, ElementType::MGC);
        EventMessage::new(header)
    };
    let events = [
        (event(EventType::SIGNALING_START)
            .with(Id::CALLED_PARTY_NUMBER, "+442079460958")
            .with(Id::BILLING_TYPE, 3u64))
        .with(Id::ROUTING_NUMBER, "3125550186")
        .with(Id::TRUNK_GROUP_ID, TrunkGroup::new(3, "0042")),
        event(EventType::DATABASE_QUERY).with(Id::DATABASE_ID, "first").with(Id(210), 5u64),
        event(EventType::DATABASE_QUERY).with(Id::DATABASE_ID, "second").with(Id(210), 7u64),
        event(EventType::CALL_ANSWER),
        event(EventType::CALL_DISCONNECT)
            .with(Id::CALL_TERMINATION_CAUSE, TerminationCause::new(1, 16)),
        event(EventType::SIGNALING_STOP),
    ];
    events
        .map(|event| Received::new(event, Source::Radius([127, 0, 0, 1].into()), Time::default()))
        .into_iter()
        .collect()
}

fn evaluate(rules: &str) -> Option<(Value, Step)> {
    let (rules, set, steps) = (Rules::parse(rules).unwrap(), call(), ClockSteps::default());
    let call = Call::read(&set, Context::new(&rules, &None, &steps))?;
    let step = call.step(0);
    Some((json!(call.into_cdr(Status::Complete)), step))
}

#[test]
fn each_kind_of_rule_changes_its_field() {
    let category = |condition: &str| format!("[[category]]\nname = \"mine\"\n{condition}");
    let field = |rest: &str| {
        format!(
            "[[attribute]]\nname = \"dips\"\nnumber = 210\nformat = \"unsigned\"\n[[field]]\nname = \"f\"\n{rest}"
        )
    };
    let cases = [
        (category("when.called_prefix = \"+44 (20)\""), "category", json!("mine")),
        (category("when.called_prefix = \"4421\""), "category", json!(null)),
        (category("when.called_number = \"44-XX-7946-XXXX\""), "category", json!("mine")),
        (category("when.called_number = \"44XX\""), "category", json!(null)),
        (category("when.routing_number = [\"1\", \"3125550186\"]"), "category", json!("mine")),
        (category("when.trunk_group = \"42\""), "category", json!("mine")),
        (category("when = { element_id = \"33001\", cause = 16 }"), "category", json!("mine")),
        (category("when.kind = \"call\"\nunless.element_type = \"mgc\""), "category", json!(null)),
        ("[[billable]]\nname = \"flat\"\nbillable = false\nwhen.attribute.billing_type = \"flat\"".into(), "billable", json!(false)),
        ("disable = [\"billable.answered\"]".into(), "billable", json!(false)),
        ("[[announcement]]\nname = \"tone\"\nwhen.routing_prefix = \"312555\"".into(), "answered", json!(false)),
        ("[[require]]\nname = \"cmts\"\nevents = \"qos_commit\"\nwhen.answered = true".into(), "missing", json!(["qos_commit"])),
        ("[[require]]\nname = \"dips\"\nevents = \"database_query\"\ncount = 3".into(), "missing", json!(["database_query"])),
        ("[[require]]\nname = \"p\"\npair = [\"database_query\", \"call_answer\"]".into(), "missing", json!(["call_answer"])),
        (field("attribute = \"database_id\""), "extra", json!({"f": "first"})),
        (field("attribute = \"database_id\"\npick = \"last\""), "extra", json!({"f": "second"})),
        (field("attribute = \"dips\"\npick = \"all\""), "extra", json!({"f": [5, 7]})),
        (field("attribute = \"dips\"\npick = \"sum\""), "extra", json!({"f": 12})),
        (field("attribute = \"dips\"\npick = \"count\""), "extra", json!({"f": 2})),
        (field("attribute = \"dips\"\nevents = \"call_answer\""), "extra", json!({"f": null})),
        (field("attribute = \"trunk_group_id\"\npart = \"type\""), "extra", json!({"f": 3})),
        (category("when.called_country = [\"FR\", \"gb\"]"), "category", json!("mine")),
        (category("when.called_type = \"mobile\""), "category", json!(null)),
        ("[[billable]]\nname = \"transit\"\nbillable = true\nbill_to = \"carrier\"".into(), "bill_to", json!("carrier")),
        ("timers.max_duration = \"500ms\"".into(), "billable", json!(false)),
        ("timers.max_duration = \"500ms\"\n[[billable]]\nname = \"all\"\nbillable = true".into(), "billable", json!(true)),
        ("version = \"2026-12\"".into(), "rules_version", json!("2026-12")),
    ];
    for (rules, field, expected) in cases {
        assert_eq!(evaluate(&rules).unwrap().0[field], expected, "{rules}");
    }
}

#[test]
fn timers_come_from_the_kind_then_the_file_then_the_built_in_rules() {
    let wait = |seconds| Step::Wait(Period::from_seconds(seconds));
    assert_eq!(evaluate("").unwrap().1, wait(5));
    assert_eq!(evaluate("timers.settle = \"9s\"").unwrap().1, wait(9));
    assert_eq!(
        evaluate("timers.settle = \"9s\"\n[[kind]]\nname = \"all\"\ntimers.settle = \"1m\"")
            .unwrap()
            .1,
        wait(60)
    );
}

#[test]
fn the_built_in_rules_are_a_file_like_any_other() {
    assert_eq!(evaluate("builtin = false"), None);
    let copied = format!("builtin = false\nversion = \"v\"\n{}", Rules::BUILTIN);
    assert_eq!(evaluate(&copied).unwrap(), evaluate("version = \"v\"").unwrap());
    assert_ne!(
        Rules::parse("# one").unwrap().version(),
        Rules::parse("# another").unwrap().version()
    );
}

#[test]
fn mistakes_are_explained_with_their_line() {
    let cases = [
        ("\n[[catgory]]", 2, "unknown key `catgory`"),
        ("[[category]]\nname = \"a\"\nwhen.caled_number = \"1\"", 3, "unknown key `caled_number`"),
        ("[[category]]\nname = \"a b\"", 2, "must be 1 to 64 letters"),
        (
            "[[category]]\nname = \"a\"\nwhen.called_number = [\n\"911\",\n\"9II\"]",
            5,
            "\"9II\" is not a number",
        ),
        ("[[category]]\nname = \"a\"\nwhen.called_number = 911", 3, "expected a string"),
        ("[[category]]\nname = \"a\"\nwhen.called_prefix = \"\"", 3, "is not a number"),
        ("[[category]]\nname = \"a\"\nwhen.category = \"a\"", 3, "`category` is not decided yet"),
        (
            "[[category]]\nname = \"a\"\nwhen.direction = \"out\"",
            3,
            "expected `originating` or `terminating`",
        ),
        ("[[category]]\nname = \"a\"\nwhen.query_type = \"lnp\"", 3, "is not one of toll_free"),
        (
            "[[billable]]\nname = \"a\"\nbillable = true\nwhen.category = \"emergncy\"",
            4,
            "no [[category]] is called",
        ),
        ("[[require]]\nname = \"a\"", 2, "exactly one of"),
        ("[[require]]\nname = \"a\"\npair = \"call_answer\"", 3, "takes two events"),
        ("[[field]]\nname = \"a\"\nattribute = \"colour\"", 3, "unknown attribute \"colour\""),
        ("[[event]]\nname = \"a\"\nnumber = 15", 3, "already call_answer"),
        ("[[event]]\nname = \"a\"\nnumber = 12", 3, "lawful interception"),
        (
            "[[attribute]]\nname = \"sf_id\"\nnumber = 200\nformat = \"text\"",
            2,
            "already an attribute",
        ),
        ("\n\ndisable = [\"short_code\"]", 3, "write section.name"),
        ("[timers]\nsettle = \"5\"", 2, "not a length of time"),
    ];
    for (rules, line, words) in cases {
        let mistake = Rules::parse(rules).unwrap_err();
        assert!(mistake.line == line && mistake.message.contains(words), "{rules}\n{mistake}");
    }
}
