//! Headless Chromium, driven over WebDriver.

use std::process::{Command, Stdio};

use serde_json::{Value, json};
use tempfile::TempDir;

use super::process::{Background, free_port, until, wait_for};

/// The W3C's name for the field that refers to an element.
const ELEMENT: &str = "element-6066-11e4-a52e-4f735466cecf";

pub struct Browser {
    agent: ureq::Agent,
    session: String,
    _driver: Background,
    _profile: TempDir,
}

impl Browser {
    pub fn start() -> Self {
        let (port, profile) = (free_port(), tempfile::tempdir().unwrap());
        let mut driver = Command::new("chromedriver");
        driver.arg(format!("--port={port}")).env("HOME", profile.path()).env("TZ", "UTC");
        let driver = Background::start(driver.stdout(Stdio::null()).stderr(Stdio::null()));
        let agent: ureq::Agent =
            ureq::Agent::config_builder().http_status_as_error(false).proxy(None).build().into();
        let url = format!("http://127.0.0.1:{port}");
        wait_for("chromedriver", || agent.get(format!("{url}/status")).call().is_ok());

        let arguments = [
            "--headless=new",
            // Chromium cannot use its sandbox as root. The browser loads only the test's own pages.
            "--no-sandbox",
            "--disable-dev-shm-usage",
            "--disable-gpu",
            "--no-proxy-server",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            "--window-size=1280,900",
            &format!("--user-data-dir={}", profile.path().display()),
        ];
        let wanted = json!({"goog:chromeOptions": {"args": arguments}, "goog:loggingPrefs": {"browser": "WARNING"}});
        let mut browser =
            Self { agent, session: format!("{url}/session"), _driver: driver, _profile: profile };
        let opened = browser.post("", json!({"capabilities": {"alwaysMatch": wanted}})).unwrap();
        browser.session += &format!("/{}", opened["sessionId"].as_str().unwrap());
        browser
    }

    pub fn visit(&self, url: &str) {
        self.post("/url", json!({"url": url})).unwrap();
    }

    pub fn resize(&self, width: u32, height: u32) {
        let metrics =
            json!({"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false});
        self.post(
            "/goog/cdp/execute",
            json!({"cmd": "Emulation.setDeviceMetricsOverride", "params": metrics}),
        )
        .unwrap();
    }

    /// The value of a JavaScript expression.
    #[track_caller]
    pub fn evaluate(&self, expression: &str) -> Value {
        until(expression, || {
            self.post(
                "/execute/sync",
                json!({"script": format!("return {expression}"), "args": []}),
            )
            .ok()
        })
    }

    /// The text of everything that matches a CSS selector.
    pub fn texts(&self, selector: &str) -> Vec<String> {
        let texts = self.evaluate(&format!(
            "[...document.querySelectorAll({selector:?})].map(node => node.textContent)"
        ));
        serde_json::from_value(texts).unwrap()
    }

    #[track_caller]
    pub fn wait_for_text(&self, selector: &str, text: &str) {
        wait_for(&format!("{text:?} in {selector}"), || {
            self.texts(selector).iter().any(|found| found.contains(text))
        });
    }

    #[track_caller]
    pub fn click(&self, selector: &str) {
        self.act_on(selector, "click", &json!({}));
    }

    /// Types into a field, and presses Enter.
    #[track_caller]
    pub fn enter(&self, selector: &str, text: &str) {
        self.act_on(selector, "value", &json!({"text": format!("{text}\u{e007}")}));
    }

    /// The warnings and errors in the browser's console since the last call.
    pub fn console_errors(&self) -> Vec<Value> {
        serde_json::from_value(self.post("/se/log", json!({"type": "browser"})).unwrap()).unwrap()
    }

    #[track_caller]
    fn act_on(&self, selector: &str, action: &str, body: &Value) {
        until(selector, || {
            let found =
                self.post("/element", json!({"using": "css selector", "value": selector})).ok()?;
            self.post(&format!("/element/{}/{action}", found[ELEMENT].as_str()?), body.clone()).ok()
        });
    }

    fn post(&self, path: &str, body: Value) -> Result<Value, Value> {
        let mut response =
            self.agent.post(format!("{}{path}", self.session)).send(body.to_string()).unwrap();
        let mut reply: Value = serde_json::from_reader(response.body_mut().as_reader()).unwrap();
        if response.status().is_success() { Ok(reply["value"].take()) } else { Err(reply) }
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = self.agent.delete(&self.session).call();
    }
}
