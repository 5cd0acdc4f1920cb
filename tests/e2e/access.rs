//! Tokens, roles, the audit log, TLS, and the OpenAPI document as a contract.

use std::process::Command;

use serde_json::{Value, json};

use crate::audit::assert_has;
use crate::harness::{Rks, run, run_failing, tool, wait_for};
use crate::pam_server;
use crate::support::{new_token, with_calls};

/// The roles besides `admin` that may use a route.
fn roles_of(path: &str) -> &'static [&'static str] {
    match path.split('/').nth(2) {
        Some("feed" | "consumers" | "exports" | "reconciliation") => &["billing"],
        Some("calls" | "stream" | "alerts") => &["fraud"],
        Some("cdrs" | "stats" | "console") => &["billing", "fraud"],
        _ => &[],
    }
}

#[test]
fn every_route_with_every_role_and_with_no_token() {
    let rks = Rks::start("");
    let tokens = ["billing", "fraud", "admin"]
        .map(|role| (role, new_token(&rks, &format!("{role}-1"), role)));
    let revoked = new_token(&rks, "former", "admin");
    rks.cli(&["token", "revoke", "former"]);
    let document = rks.request("GET", "/openapi.json", None, "").json();
    let (mut open, mut guarded) = (Vec::new(), 0);
    for (path, methods) in document["paths"].as_object().unwrap() {
        let concrete = path
            .replace("{bcid}", &"0".repeat(48))
            .replace("{id}", "1")
            .replace("{name}", "a")
            .replace("{address}", "192.0.2.1");
        for (method, operation) in methods.as_object().unwrap() {
            let status = |token| {
                rks.open(rks.builder(&method.to_uppercase(), &concrete, token), "")
                    .status()
                    .as_u16()
            };
            if [None, Some("wrong"), Some(""), Some(&revoked)].map(status) != [401; 4] {
                open.push(path.as_str());
                continue;
            }
            let allowed = [roles_of(path), &["admin"]].concat();
            for (role, token) in &tokens {
                let status = status(Some(token));
                assert!(status != 401 && status < 500, "{method} {path} as {role}: {status}");
                assert_eq!(status != 403, allowed.contains(role), "{method} {path} as {role}");
            }
            assert_eq!(operation["x-roles"], json!(allowed));
            guarded += 1;
        }
    }
    assert_eq!((open, guarded), (vec!["/healthz", "/metrics", "/readyz"], 43));
}

#[test]
fn tokens_are_stored_hashed_and_their_use_is_logged() {
    let rks = Rks::start("");
    let token = new_token(&rks, "mediation", "billing");
    for taken in ["mediation", "admin"] {
        assert!(
            run_failing(&mut rks.command(&["token", "create", taken, "--role", "fraud"]))
                .contains("is taken")
        );
    }
    rks.request("GET", "/v1/cdrs?calling_number=2015550101", Some(&token), "");
    rks.request("PUT", "/v1/consumers/c", Some(&token), "{\"position\": 0}\n");
    rks.request("GET", "/v1/alerts", Some(&token), "");
    assert_has(
        &rks.get("/v1/audit?token=mediation")["items"],
        json!([
            {"path": "/v1/alerts", "allowed": false},
            {"method": "PUT", "body": "{\"position\": 0}\\x0a", "allowed": true},
            {"role": "billing", "address": "127.0.0.1", "path": "/v1/cdrs?calling_number=2015550101", "body": null},
        ]),
    );
    assert_has(
        &rks.cli(&["token", "list"])["items"],
        json!([{"name": "mediation", "role": "billing", "revoked_at": null}]),
    );
    let stored = rks.sql("SELECT tokens::text FROM tokens UNION ALL SELECT audit::text FROM audit");
    assert!(token.len() > 64 && !format!("{stored}{}", rks.log()).contains(&token[4..]));
}

#[test]
fn wrong_tokens_are_logged_and_limited_and_valid_ones_still_pass() {
    let rks = Rks::start("");
    let billing = new_token(&rks, "mediation", "billing");
    let ask = |token: &str| rks.request("GET", "/v1/cdrs", Some(token), "").status;
    let sign_in = |token: &str| {
        rks.request("POST", "/console/sign-in", None, &format!("token={token}")).status
    };
    assert_eq!([(); 15].map(|()| ask("mistyped")), [401; 15], "a repeat is no new guess");
    let mut guesses = (0..).map(|number| format!("mistyped-{number}"));
    let mut guess = || guesses.next().unwrap();
    assert_eq!([(); 9].map(|()| sign_in(&guess())), [403; 9]);
    assert_eq!(rks.metric("rks_wrong_tokens_total"), 24.0);
    wait_for("the limit", || [ask(&guess()), sign_in(&guess())] == [429; 2]);
    assert_eq!([ask(&billing), ask(&rks.token), sign_in(&billing)], [200, 200, 303]);

    let log = rks.log();
    assert!(log.contains("a wrong token came from 127.0.0.1"));
    assert!(log.contains("10 wrong tokens came from 127.0.0.1"));
    assert!(log.matches("wrong token").count() <= 4);
    assert!(!log.contains("mistyped") && !log.contains("SHORT"));
}

#[test]
fn a_short_admin_token_works_with_a_warning_and_cannot_be_guessed_past_the_limit() {
    let mut rks = Rks::prepare("");
    let mut serve = rks.command(&["serve"]);
    serve.env("RKS_ADMIN_TOKEN", "hunter2");
    rks.launch(serve);
    let log = rks.log();
    assert!(log.contains("ADMIN TOKEN IS SHORT") && !log.contains("hunter2"));
    let ask = |token: &str| rks.request("GET", "/v1/status", Some(token), "").status;
    assert_eq!(ask("hunter2"), 200);
    let mut guesses = (0..).map(|number| format!("guess-{number}"));
    wait_for("the limit", || ask(&guesses.next().unwrap()) == 429 && ask("hunter2") == 429);

    let mut elsewhere = Command::new("curl");
    elsewhere.args(["-sSf", "--noproxy", "*", "--interface", "127.0.0.2"]);
    run(elsewhere.args(["--oauth2-bearer", "hunter2", &format!("{}/v1/status", rks.url)]));
}

#[test]
fn with_a_certificate_the_api_speaks_tls_alone() {
    let mut rks = Rks::prepare(
        "[http]\nlisten = \"127.0.0.1:0\"\ntls_certificate = \"cert.pem\"\ntls_key = \"key.pem\"",
    );
    rks.make_certificate();
    rks.resume();
    let curl = |url: &str| {
        let mut curl = Command::new("curl");
        curl.args(["-sSf", "--noproxy", "*", "--cacert", "cert.pem", &format!("{url}/healthz")]);
        curl.current_dir(&rks.folder);
        curl
    };
    assert_eq!(run(&mut curl(&rks.url)), "ok\n");
    run_failing(&mut curl(&rks.url.replace("https", "http")));
    assert_eq!(rks.cli(&["status"])["position"], 0);
    let remote = ["cdrs", "--url", &rks.url];
    assert!(run_failing(&mut rks.command(&remote)).contains("certificate"));
    run(rks.command(&remote).args(["--ca-file", "cert.pem"]));

    rks.make_certificate();
    run_failing(&mut curl(&rks.url));
    rks.reload();
    assert_eq!(run(&mut curl(&rks.url)), "ok\n");
}

#[test]
fn schemathesis_finds_no_server_error_and_no_departure_from_the_document() {
    let cmts = pam_server::start_cmts(Default::default());
    let pam = pam_server::config(cmts.address(), "[pam.ru]");
    let rks = with_calls(
        &format!("{pam}\n[[fraud.rule]]\nname = 'any'\nmetric = 'total_calls'\nwarning = 1"),
        30,
    );
    let mut pcscf = pam_server::connect(&rks);
    pcscf.authorize("call", &pam_server::answered_call(1)).unwrap();
    rks.send("PUT", "/v1/pam/attachments/192.0.2.10", json!({"logical_access_id": "line"}));
    rks.send("PUT", "/v1/consumers/known", json!({}));
    let bcid: Value = rks.feed()[0]["bcid"].clone();
    // Existing IDs make Schemathesis check successful responses too. The stream and long polls are
    // left out, because they would not end.
    let real =
        format!("[parameters]\n\"path.bcid\" = {bcid}\n\"query.wait\" = 0\n\"path.id\" = 1\n");
    let checks = "not_a_server_error,status_code_conformance,content_type_conformance,response_headers_conformance,\
                  response_schema_conformance,negative_data_rejection,missing_required_header,unsupported_method,ignored_auth";
    rks.write("schemathesis.toml", real);
    let report = run(tool("schemathesis")
        .args([
            "run",
            &format!("{}/openapi.json", rks.url),
            "--checks",
            checks,
            "--exclude-path",
            "/v1/stream",
        ])
        .args(["--header", &format!("Authorization: Bearer {}", rks.token)])
        .args([
            "--seed",
            "1",
            "--max-examples",
            "15",
            "--phases",
            "examples,coverage,fuzzing",
            "--no-color",
        ])
        .env("NO_PROXY", "*")
        .current_dir(&rks.folder));
    assert!(report.contains("Tested: 45"), "{report}");
}
