//! The web console, in a real browser and over bare HTTP.

use serde_json::json;
use ureq::http::Request;

use crate::audit::{SHORT_TIMERS, US, assert_has};
use crate::harness::{Browser, Reply, Rks, run, tool, wait_for};
use crate::notation::Network;
use crate::support::{answered, ftp, new_token, outgoing, sample_rules};
use crate::wire::Wire;

/// Each page, and the roles besides `admin` that may see it.
const PAGES: [(&str, &[&str]); 10] = [
    ("", &["billing", "fraud"]),
    ("/calls", &["billing", "fraud"]),
    ("/preferences", &["billing", "fraud"]),
    ("/live", &["fraud"]),
    ("/alerts", &["fraud"]),
    ("/billing", &["billing"]),
    ("/network", &[]),
    ("/network/rejects", &[]),
    ("/network/files", &[]),
    ("/network/pam", &[]),
];

/// A signed-in console user, without a browser.
struct Visitor<'a> {
    rks: &'a Rks,
    cookie: String,
}

impl<'a> Visitor<'a> {
    fn with(rks: &'a Rks, token: &str) -> Self {
        let nobody = Self { rks, cookie: String::new() };
        let reply = nobody.post("/sign-in", &format!("token={token}"), "same-origin");
        let cookie = reply.headers["set-cookie"].to_str().unwrap();
        assert!(
            cookie.contains("; HttpOnly")
                && cookie.contains("; SameSite=")
                && !cookie.contains(token),
            "{cookie}"
        );
        Self { rks, cookie: cookie.split(';').next().unwrap().to_owned() }
    }

    fn request(&self, path: &str) -> ureq::http::request::Builder {
        Request::builder()
            .uri(format!("{}/console{path}", self.rks.url))
            .header("Cookie", &self.cookie)
    }

    fn get(&self, path: &str) -> Reply {
        self.rks.exchange(self.request(path), "")
    }

    fn post(&self, path: &str, form: &str, site: &str) -> Reply {
        self.rks.exchange(self.request(path).method("POST").header("Sec-Fetch-Site", site), form)
    }
}

fn signed_in_browser(rks: &Rks) -> Browser {
    let browser = Browser::start();
    browser.visit(run(&mut rks.command(&["console"])).trim());
    browser.wait_for_text("h1", "Overview");
    browser
}

#[test]
fn an_analyst_finds_a_call_sees_an_alert_arrive_and_acknowledges_it() {
    let rks = Rks::start(&format!("{SHORT_TIMERS}incomplete_after = '100ms'\n{}", sample_rules()));
    let mut network = Network::modern();
    Wire::to(&rks).send(&network.events(
        "Z 11:00:00.000 cms signaling_start side=originating calling=2015550142 called=3035550100
         Z 11:00:01.000 cmts qos_reserve flow=1 way=upstream
         Z 11:00:05.000 cms call_answer charge=2015550142
         Z 11:01:05.000 cms call_disconnect
         Z 11:01:06.000 cms signaling_stop",
    ));
    Wire::to(&rks).send(&network.call("Y"));
    rks.drain();

    let browser = Browser::start();
    browser.visit(&format!("{}/console/calls", rks.url));
    browser.enter("input[name=token]", &new_token(&rks, "ada", "fraud"));
    browser.enter("#q", "+1 (201) 555-0142");
    wait_for("the search", || {
        browser.evaluate("location.search").as_str().unwrap().contains("0142")
    });
    assert_eq!(browser.texts("nav[aria-label=Sections] a"), ["Overview", "Calls", "Alerts"]);
    assert_eq!(browser.texts("tbody td:nth-child(3)"), ["3035550100"]);
    browser.click("tbody a.open");
    browser.wait_for_text(".ladder", "Call_Answer");
    assert_eq!(browser.texts(".ladder .wide .role"), ["CMS", "CMTS", "RKS"]);
    assert_eq!(browser.texts(".wide .ladder-row:not(.own) .name"), ["QoS_Release missing"]);

    browser.click("nav a[href='/console/alerts']");
    browser.wait_for_text("main", "There is no alert");
    browser.evaluate("window.isSamePage = true");
    for (name, time) in [("A", "12:00:00.000"), ("B", "12:10:00.000"), ("C", "12:20:00.000")] {
        Wire::to(&rks).send(&answered(&mut network, name, time, "0119995550100"));
    }
    browser.wait_for_text("tbody", "3 calls at once");
    assert_eq!(browser.evaluate("window.isSamePage"), true);
    browser.click("tbody a.open");
    browser.wait_for_text("h1", "Alert on 2015550101");
    assert_eq!(browser.texts("tbody td:nth-child(3)"), ["0119995550100"; 3]);
    browser.enter("input[name=note]", "line blocked");
    browser.wait_for_text(".notice.good", "Acknowledged by ada");
    assert_has(
        &rks.get("/v1/alerts")["items"],
        json!([{"acknowledged_by": "ada", "note": "line blocked"}]),
    );
    assert_eq!(
        (browser.console_errors(), browser.evaluate("document.cookie")),
        (vec![], json!("rks_zone=UTC"))
    );
}

#[test]
fn a_call_is_listed_once_and_its_page_shows_both_halves() {
    let rks = Rks::start(&format!("{SHORT_TIMERS}{US}"));
    let mut network = Network::modern();
    Wire::to(&rks).send(&outgoing(&mut network, "A", "1001").concat());
    let mut twice = network.call("B");
    twice.extend(network.events(
        "B 12:10:05.000 cms call_answer charge=2015550101
         B 12:11:05.000 cms call_disconnect cause=16",
    ));
    Wire::to(&rks).send(&twice);
    rks.drain();

    let browser = signed_in_browser(&rks);
    browser.visit(&format!("{}/console/calls?q=1-201-555-0101", rks.url));
    let mut states = browser.texts("tbody td:nth-child(5)");
    states.sort();
    assert_eq!(states, ["Answered", "Answered Several calls"]);
    browser.visit(&format!("{}/console/calls?q=%2B13125550199", rks.url));
    assert_eq!(browser.texts("tbody td:nth-child(6)"), ["outgoing"]);
    browser.click("tbody a.open");
    browser.wait_for_text("main", "The two halves");
    assert_eq!(browser.texts("td[data-label=Element]"), ["CMS", "MGC"]);
    assert_eq!(browser.texts("td[data-label=Billed]"), ["subscriber", "no"]);
    assert_eq!(browser.texts(".ladder .wide .role"), ["CMS", "MGC", "RKS"]);
    browser.visit(&format!("{}/console/calls/{}", rks.url, network.bcid("B")));
    browser.wait_for_text(".notice", "reports another call under this BCID");
}

#[test]
fn markup_from_the_network_shows_as_text_and_every_page_fits_a_phone() {
    const MARKUP: &str = "<script>x()<script>";
    let rks = ftp::start("");
    let mut network = Network::modern();
    let mut events = network.call("A");
    events.extend(network.events(&format!(
        "B 13:00:00.000 cms signaling_start side=originating calling={MARKUP} mta_endpoint_name={MARKUP}
         B 13:00:09.000 cms signaling_stop"
    )));
    let reply = ftp::Client::of(&rks, "cms", "right").store(MARKUP, &ftp::file(1, &events).0);
    assert!(reply.starts_with("226"), "{reply}");
    rks.drain();

    let browser = signed_in_browser(&rks);
    let call = format!("/calls/{}", network.bcid("B"));
    for (page, at_least) in
        [("/calls", 1), (&call, 3), ("/network/files", 1), (&format!("/calls?q={MARKUP}"), 0)]
    {
        browser.visit(&format!("{}/console{page}", rks.url));
        assert!(browser.texts("main")[0].matches(MARKUP).count() >= at_least, "{page}");
        assert_eq!(browser.evaluate("document.scripts.length"), 1, "{page}");
    }
    browser.resize(390, 800);
    for page in PAGES.map(|(page, _)| page).into_iter().chain([call.as_str()]) {
        browser.visit(&format!("{}/console{page}", rks.url));
        assert_eq!(browser.evaluate("document.documentElement.scrollWidth <= 390"), true, "{page}");
    }
    assert_eq!(browser.console_errors(), [json!(null); 0]);
}

#[test]
fn roles_apply_and_a_sign_in_ends_with_its_token() {
    let rks = Rks::start("");
    let nobody = Visitor { rks: &rks, cookie: "rks_session=guess".to_owned() };
    assert_eq!(nobody.post("/sign-in", "token=guess", "same-origin").status, 403);
    for role in ["billing", "fraud", "admin"] {
        let visitor = Visitor::with(&rks, &new_token(&rks, &format!("{role}-1"), role));
        for (page, roles) in PAGES {
            let reply = visitor.get(page);
            let expected = if role == "admin" || roles.contains(&role) { 200 } else { 403 };
            assert_eq!((reply.status, nobody.get(page).status), (expected, 303), "{role} {page}");
            assert!(
                reply.headers["content-security-policy"]
                    .to_str()
                    .unwrap()
                    .starts_with("default-src 'none'")
            );
        }
        rks.cli(&["token", "revoke", &format!("{role}-1")]);
        wait_for("the sign-in to end", || visitor.get("").status == 303);
    }
    assert!(
        rks.list("/v1/audit").iter().any(|entry| entry.to_string().contains("/console/billing"))
    );

    let link = rks.send("POST", "/v1/console/links", json!({}));
    let follow = || rks.request("GET", link["path"].as_str().unwrap(), None, "").status;
    assert_eq!([follow(), follow()], [303, 403]);
}

#[test]
fn a_change_needs_the_forms_own_key_and_site() {
    let rks = Rks::start("");
    let [visitor, other] = [(); 2].map(|()| Visitor::with(&rks, &rks.token));
    let key = |visitor: &Visitor<'_>| {
        let page = visitor.get("").body;
        format!("key={}", &page.split_once(r#"name="key" value=""#).unwrap().1[..64])
    };
    let (own, others) = (key(&visitor), key(&other));
    for (form, site) in
        [("", "same-origin"), (&others, "same-origin"), (&own, "cross-site"), (&own, "same-site")]
    {
        assert_eq!(visitor.post("/sign-out", form, site).status, 403, "{form} {site}");
    }
    let sign_in = format!("token={}&next=//example.net", rks.token);
    assert_eq!(visitor.post("/sign-in", &sign_in, "cross-site").status, 403);
    assert_eq!(visitor.post("/sign-in", &sign_in, "none").headers["location"], "/console");
    assert_eq!(visitor.post("/sign-out", &own, "same-origin").status, 303);
    assert_eq!([visitor.get("").status, other.get("").status], [303, 200]);
}

#[test]
fn a_search_downloads_whole_as_csv_and_xlsx() {
    let rks = Rks::start(SHORT_TIMERS);
    run(&mut rks.command(&["simulate", "--calls", "300", "--batch", "16", "--retries", "60"]));
    rks.drain();
    let visitor = Visitor::with(&rks, &rks.token);
    let expected: Vec<_> = rks
        .list("/v1/cdrs?answered=true&primary=true")
        .iter()
        .map(|record| record["bcid"].clone())
        .collect();
    assert!(expected.len() > 200);
    for format in ["csv", "xlsx"] {
        let path = rks.path(&format!("calls.{format}"));
        let url = format!("{}/console/calls.{format}?answered=true", rks.url);
        run(std::process::Command::new("curl")
            .args(["-sf", "--noproxy", "*", "-b", &visitor.cookie, &url, "-o"])
            .arg(&path));
        let rows = run(tool("python").args(["-c", include_str!("read_table.py")]).arg(path));
        let rows: Vec<serde_json::Value> = serde_json::from_str(&rows).unwrap();
        assert_eq!(
            rows.iter().map(|row| row["bcid"].clone()).collect::<Vec<_>>(),
            expected,
            "{format}"
        );
    }
    let records = rks.list("/v1/cdrs?primary=true");
    let has_prefix = |record: &&serde_json::Value| {
        ["calling_number", "called_number"]
            .iter()
            .any(|field| record[field].as_str().is_some_and(|number| number.starts_with("202")))
    };
    let with_prefix = records.iter().filter(has_prefix).count();
    assert!(with_prefix > 0);
    assert_eq!(visitor.get("/calls.csv?q=202*").body.lines().count(), 1 + with_prefix);
    for (query, error) in
        [("longer=soon", "like"), ("from=yesterday", "yesterday"), ("colour=red", "colour")]
    {
        let reply = visitor.get(&format!("/calls?{query}"));
        assert!(reply.status == 400 && reply.body.contains(error), "{query}: {}", reply.body);
    }
}

#[test]
fn every_event_received_is_in_one_column_of_the_reconciliation() {
    let rks = Rks::start(SHORT_TIMERS);
    let (mut network, wire) = (Network::modern(), Wire::to(&rks));
    let finished = network.call("A");
    wire.send(&finished);
    wire.send(&answered(&mut network, "B", "12:00:00.000", "3035550100"));
    wire.send(&[network.event("C 12:00:00.000 cms time_change time_adjustment=1000")]);
    rks.revision(network.bcid("A"), 1);
    wire.send(&finished[..3]);
    let mut broken = wire.builder(&[]);
    // CableLabs's attribute 1, which is too short for an EM_Header.
    broken.attribute(26, &[0, 0, 0x11, 0x8b, 1, 4, 0, 0]).unwrap();
    wire.exchange(&broken.sign(em_codec::radius::STANDARD_SECRET));
    rks.catch_up(100);

    let expected = json!({"received": 11, "in_cdrs": 4, "in_open_calls": 2, "duplicates": 3, "rejects": 1, "no_cdr": 1, "difference": 0});
    assert_has(&crate::audit::reconciliation(&rks), expected.clone());
    run(&mut rks.command(&["replay", "--from", "2026-01-01"]));
    rks.catch_up(100);
    assert_has(&crate::audit::reconciliation(&rks), expected);
}
