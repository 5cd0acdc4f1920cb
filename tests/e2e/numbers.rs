//! Telephone numbers in their many forms: parsing, search and fraud rules.

use std::collections::{BTreeMap, BTreeSet};

use correlator::cdr::Jurisdiction;
use correlator::numbering::{Number, Plan};
use correlator::{Call, ClockSteps, Context, Received, Rules, Source, Time};
use serde::Deserialize;
use serde_json::json;

use crate::audit::{SHORT_TIMERS, US, assert_has};
use crate::harness::{Rks, run, run_failing, tool};
use crate::notation::Network;
use crate::support::sample_rules;
use crate::wire::Wire;

#[derive(Deserialize)]
struct Examples {
    examples: Vec<Example>,
    /// The name of the state for each area code.
    places: BTreeMap<String, String>,
}

#[derive(Deserialize)]
struct Example {
    e164: String,
    country: String,
    code: String,
    national: String,
    region: String,
    /// The caller's country, and the digits that are dialled there.
    dialled: Vec<(String, String)>,
}

fn examples() -> Examples {
    let script = include_str!("example_numbers.py");
    serde_json::from_str(&run(tool("python").args(["-c", script]))).unwrap()
}

fn plan(country: &str) -> Option<Plan> {
    Some(Plan::new(country.parse().unwrap()))
}

#[test]
fn every_regions_examples_are_read_as_pythons_phonenumbers_reads_them() {
    let (Examples { examples, .. }, mut wrong) = (examples(), Vec::new());
    for Example { e164, country, code, national, region, dialled } in &examples {
        let mut forms: Vec<_> =
            dialled.iter().map(|(at, digits)| (&**digits, None, plan(at))).collect();
        forms.extend([(&**e164, None, None), (&**national, None, plan(region))]);
        for plan in [None, plan("US")] {
            forms.extend([&**national, &e164[1..]].map(|digits| (digits, Some(&**code), plan)));
        }
        for (digits, intl_code, plan) in forms {
            let number = Number::read(digits, intl_code, plan);
            let found = (number.e164(), number.country().map(|country| country.to_string()));
            if found != (Some(e164), Some(country.clone())) {
                wrong.push(format!(
                    "{e164} {country} as {digits} {intl_code:?} {plan:?}: {found:?}"
                ));
            }
        }
    }
    assert!(wrong.is_empty(), "{} are wrong:\n{}", wrong.len(), wrong.join("\n"));
    assert!(BTreeSet::from_iter(examples.iter().map(|example| &example.region)).len() > 240);
}

#[test]
fn area_codes_are_in_the_states_that_pythons_phonenumbers_says() {
    let places = examples().places;
    let one_of_each = BTreeMap::from_iter(places.iter().map(|(code, place)| (place, code)));
    assert!(places.len() > 330 && one_of_each.len() == 51);

    let (rules, steps, plan) = (Rules::builtin(), ClockSteps::default(), plan("US"));
    for (from, state) in &places {
        for (other_state, to) in &one_of_each {
            let event = Network::modern().event(&format!(
                "A 12:00:00.000 cms signaling_start calling={from}2340000 called={to}2340000"
            ));
            let set = [Received::new(event, Source::Pam, Time::default())].into_iter().collect();
            let call =
                Call::read(&set, Context::new(&rules, &None, &steps).with_plans(&plan)).unwrap();
            let expected = if state == *other_state {
                Jurisdiction::Intrastate
            } else {
                Jurisdiction::Interstate
            };
            assert_eq!(call.summary().jurisdiction, Some(expected), "{from} to {to}");
        }
    }
}

/// Sends an unanswered call for each row. The returned function runs a search, and returns the
/// names of the calls found.
fn send_calls(rks: &Rks, rows: &[(&'static str, &str)]) -> impl Fn(&Rks, &str) -> String + use<> {
    let mut network = Network::modern();
    for (name, numbers) in rows {
        Wire::to(rks).send(&network.events(&format!(
            "{name} 12:00:00.000 cms signaling_start side=originating {numbers}
             {name} 12:00:09.000 cms signaling_stop cause=19"
        )));
    }
    rks.drain();
    let names: Vec<_> =
        rows.iter().map(|(name, _)| (*name, network.bcid(name).to_string())).collect();
    move |rks, query| {
        let found =
            rks.list(&format!("/v1/cdrs?{}", query.replace('+', "%2B").replace(' ', "%20")));
        let is_found = |bcid: &str| found.iter().any(|record| record["bcid"] == bcid);
        names.iter().filter(|(_, bcid)| is_found(bcid)).map(|(name, _)| *name).collect()
    }
}

const CALLS: [(&str, &str); 10] = [
    ("A", "calling=2015550101 called=2525550100"),
    ("B", "calling=12015550101 called=011252612345678"),
    ("C", "calling=+12015550101 called=612345678 intl_code=252"),
    ("D", "calling=2015550177 called=*67011252612345678"),
    ("E", "calling=2015550177 called=101028812015550101"),
    ("F", "calling=2015550177 called=6562345678 intl_code=65"),
    ("G", "calling=2015550177 called=6562345678"),
    ("H", "calling=2015550177 called=911"),
    ("I", "calling=2015550177 called=18765550123"),
    ("J", "calling=2015550177 called=2015550102 charge=201-555-0101"),
];

const SEARCHES: [(&str, &str); 21] = [
    ("number=2015550101", "ABCEJ"),
    ("number=+1 (201) 555-0101", "ABCEJ"),
    ("number=1-201-555-0101", "ABCEJ"),
    ("number=sip:+12015550101@example.net", "ABCEJ"),
    ("calling_number=12015550101", "ABC"),
    ("called_number=201.555.0101", "E"),
    ("charge_number=+12015550101", "J"),
    ("number=011 252 61 2345678", "BCD"),
    ("called_prefix=+252", "BCD"),
    ("number=+252*", "BCD"),
    ("called_prefix=+1252", "A"),
    ("called_prefix=+1", "AEGIJ"),
    ("called_prefix=252", "A"),
    ("called_prefix=*67", "D"),
    ("number=+6562345678", "F"),
    ("number=+16562345678", "G"),
    ("number=911", "H"),
    ("called_country=so", "BCD"),
    ("called_country=JM", "I"),
    ("jurisdiction=international", "BCDFI"),
    ("number=2015550101&called_prefix=+252", "BC"),
];

#[test]
fn a_number_is_found_in_any_form() {
    let rks = Rks::start(&format!("{SHORT_TIMERS}{US}"));
    let search = send_calls(&rks, &CALLS);
    for (query, expected) in SEARCHES {
        assert_eq!(search(&rks, query), expected, "{query}");
    }
    let listed = rks.cli(&["cdrs", "--number", "+1 201 555 0101"]);
    assert_eq!(listed["items"].as_array().unwrap().len(), 5);
    rks.send("PUT", "/v1/consumers/somalia", json!({"filter": {"called_prefix": "+252"}}));
    assert_eq!(rks.get("/v1/consumers/somalia/cdrs")["items"].as_array().unwrap().len(), 3);
    for query in ["called_country=UK", "bill_to=nobody", "call_id=12", "number=%2B"] {
        assert_eq!(rks.try_get(&format!("/v1/cdrs?{query}")).status, 400, "{query}");
    }
}

#[test]
fn calls_from_before_the_plan_was_set_are_found_and_counted_without_a_replay() {
    let rks = Rks::start(SHORT_TIMERS);
    let search = send_calls(&rks, &CALLS);
    assert_eq!(search(&rks, "calling_number=2015550101"), "A");
    assert_eq!(search(&rks, "called_prefix=+252"), "AC");
    assert_eq!(search(&rks, "number=201 555 0101"), "ABCJ");
    let (feed, by_country) = (rks.feed(), "/v1/stats?by=called_country&key=SO&interval=day");
    assert_has(&rks.get(by_country)["items"], json!([{"calls": 1}]));

    rks.configure(&format!("{SHORT_TIMERS}{US}"));
    rks.reload();
    for (query, expected) in SEARCHES {
        assert_eq!(search(&rks, query), expected, "{query}");
    }
    assert_has(&rks.get(by_country)["items"], json!([{"calls": 3}]));
    assert_has(&rks.get("/v1/stats?interval=day")["items"], json!([{"calls": 10}]));
    assert_eq!(rks.feed(), feed);
}

#[test]
fn fraud_rules_see_calls_abroad_and_one_line_in_every_form() {
    let rule = |name, condition| {
        format!(
            "[[fraud.rule]]\nname = '{name}'\nmetric = 'total_calls'\nwarning = 3\n{condition}\n"
        )
    };
    let rks = Rks::start(&format!(
        "{SHORT_TIMERS}{US}{}\n{}{}{}",
        sample_rules(),
        rule("prefix", "called_prefix = '+252'"),
        rule("country", "called_country = ['JM', 'CU']"),
        rule("exempt", "called_prefix = '011'\nexempt = ['201 555 0100', '+1 201 555 0101']"),
    ));
    let destinations = [
        "called=612345678 intl_code=252",
        "called=+252612345678",
        "called=*67011252612345678",
        "called=18765550123",
        "called=2525550100",
    ];
    let mut network = Network::modern();
    for (line, called) in destinations.into_iter().enumerate() {
        for (call, form) in ["", "1", "+1", "", "1"].into_iter().enumerate() {
            Wire::to(&rks).send(&network.events(&format!(
                "{line}{call} 12:00:0{call}.000 cms signaling_start side=originating calling={form}201555010{line} {called}
                 {line}{call} 12:00:0{call}.500 cms call_answer charge="
            )));
        }
    }
    rks.catch_up(0);
    let mut lines = BTreeMap::<_, BTreeSet<_>>::new();
    for alert in rks.list("/v1/alerts") {
        let line =
            alert["number"].as_str().unwrap().strip_prefix("+1201555010").unwrap().to_owned();
        lines.entry(alert["rule"].as_str().unwrap().to_owned()).or_default().insert(line);
    }
    let expected = json!({
        "country": ["3"], "exempt": ["2"], "prefix": ["0", "1", "2"], "revenue-share": ["0", "1", "2", "3"],
    });
    assert_eq!(json!(lines), expected);
    assert_eq!(rks.list("/v1/alerts?number=201-555-0103").len(), 2);
    assert_eq!(rks.list("/v1/calls?number=2015550100&called_country=SO").len(), 5);
}

#[test]
fn check_and_the_log_warn_of_a_missing_plan_and_of_an_empty_rules_file() {
    let config = format!("[correlation]\nrules = 'rules.toml'\n{}", sample_rules());
    let mut rks = Rks::prepare(&config);
    rks.write("rules.toml", "version = 'mine'");
    let printed = run(&mut rks.command(&["check"]));
    assert!(
        printed.contains("add [numbering]") && printed.contains("\"revenue-share\" misses"),
        "{printed}"
    );

    rks.configure(&format!("{US}{config}"));
    assert_has(&rks.cli(&["check"]), json!({"numbering": "US", "warnings": []}));
    rks.resume();
    rks.write("rules.toml", "# nothing\n");
    assert!(run(&mut rks.command(&["check"])).contains("the rules file is empty"));
    assert!(!rks.log().contains("is empty"));
    rks.reload();
    assert!(rks.log().contains("the rules file is empty"));

    for (text, words) in [
        ("[numbering]\ncountry = 'UK'", "line 3: \"UK\" is not a country's ISO 3166-1 code"),
        ("[[element]]\nids = 1\narea_code = '201'", "line 4: `area_code` needs a `country`"),
        ("[numbering]\ncountry = 'us'\narea_code = 'NJ'", "\"NJ\" is not an area code"),
    ] {
        rks.configure(text);
        let error = run_failing(&mut rks.command(&["check"]));
        assert!(error.contains(words), "{error}");
    }
}
