//! The real `rks` binary, serving from a temporary folder.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};

use nix::sys::signal::Signal;
use serde_json::Value;
use tempfile::TempDir;
use ureq::http::request::Builder;
use ureq::http::{HeaderMap, Request};

use super::postgres;
use super::process::{TIMEOUT, run, signal, until, wait_for};

pub struct Rks {
    pub folder: TempDir,
    pub process: Option<Child>,
    pub url: String,
    /// The first RADIUS address.
    pub radius: SocketAddr,
    /// The contents of `server.json`.
    pub addresses: Value,
    pub token: String,
    /// Environment variables for the server process.
    pub environment: Vec<(&'static str, PathBuf)>,
    agent: ureq::Agent,
}

/// An HTTP response.
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: String,
}

impl Reply {
    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap_or_else(|_| panic!("not JSON: {}", self.body))
    }
}

/// A command for the binary, without the `rks` settings in the caller's environment.
pub fn rks_command(program: Option<&Path>) -> Command {
    let mut command = Command::new(program.unwrap_or(Path::new(env!("CARGO_BIN_EXE_rks"))));
    let is_setting = |name: &String| {
        name.starts_with("RKS_") || ["DATABASE_URL", "RUST_LOG"].contains(&name.as_str())
    };
    std::env::vars()
        .map(|(name, _)| name)
        .filter(is_setting)
        .for_each(|name| _ = command.env_remove(name));
    command
}

impl Rks {
    /// Starts on free ports, and with the embedded database unless `config` names another.
    pub fn start(config: &str) -> Self {
        let mut rks = Self::prepare(config);
        rks.resume();
        rks
    }

    /// Writes the configuration, and starts nothing.
    pub fn prepare(config: &str) -> Self {
        let agent =
            ureq::Agent::config_builder().http_status_as_error(false).max_redirects(0).proxy(None);
        let rks = Self {
            folder: tempfile::tempdir().unwrap(),
            process: None,
            url: String::new(),
            radius: ([0; 4], 0).into(),
            addresses: Value::Null,
            token: String::new(),
            environment: Vec::new(),
            agent: agent.build().into(),
        };
        rks.configure(config);
        rks
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        std::fs::write(self.path(name), contents).unwrap();
        self.path(name)
    }

    pub fn configure(&self, config: &str) {
        let default = |section: &str| {
            let free_port = format!("{section}\nlisten = \"127.0.0.1:0\"\n");
            if config.contains(section) { String::new() } else { free_port }
        };
        self.write(
            "rks.toml",
            format!("data_dir = \"data\"\n{config}\n{}{}", default("[radius]"), default("[http]")),
        );
    }

    /// A subcommand that uses this server's configuration.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = rks_command(None);
        command.args(arguments).env("RKS_CONFIG", self.path("rks.toml")).current_dir(&self.folder);
        command
    }

    /// Runs a subcommand with `--json`.
    #[track_caller]
    pub fn cli(&self, arguments: &[&str]) -> Value {
        serde_json::from_str(&run(self.command(arguments).arg("--json"))).unwrap()
    }

    /// Starts again on the same folder.
    pub fn resume(&mut self) {
        self.launch(self.command(&["serve"]));
    }

    pub fn launch(&mut self, mut command: Command) {
        let _ = std::fs::remove_file(self.path("data/server.json"));
        command.envs(self.environment.clone());
        let log = File::options().create(true).append(true).open(self.path("log")).unwrap();
        self.process = Some(command.stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap());
        let addresses = until("rks to start", || {
            assert!(
                self.process.as_mut().unwrap().try_wait().unwrap().is_none(),
                "rks has stopped"
            );
            std::fs::read_to_string(self.path("data/server.json")).ok()
        });
        self.addresses = serde_json::from_str(&addresses).unwrap();
        self.url = self.addresses["url"].as_str().unwrap().to_owned();
        self.radius = self.addresses["radius"][0].as_str().unwrap().parse().unwrap();
        self.token = std::fs::read_to_string(self.path("data/admin-token"))
            .unwrap_or_default()
            .trim()
            .to_owned();
        if self.url.starts_with("https:") {
            return;
        }
        wait_for("rks to be ready", || self.request("GET", "/readyz", None, "").status == 200);
    }

    pub fn signal(&self, which: Signal) {
        signal(self.process.as_ref().unwrap().id(), which);
    }

    pub fn stop(&mut self, how: Signal) -> ExitStatus {
        self.signal(how);
        self.process.take().unwrap().wait().unwrap()
    }

    /// Sends SIGHUP, and waits until the settings are applied or refused.
    pub fn reload(&self) {
        let before = self.log().matches("reloaded").count();
        self.signal(Signal::SIGHUP);
        wait_for("the reload", || self.log().matches("reloaded").count() > before);
    }

    /// Standard output and standard error, over all runs.
    pub fn log(&self) -> String {
        std::fs::read_to_string(self.path("log")).unwrap_or_default()
    }

    /// Runs a statement in the server's database.
    pub fn sql(&self, statement: &str) -> String {
        postgres::psql(&self.connection(), statement)
    }

    /// Blocks the correlator's next pass until the result is dropped.
    pub fn hold_correlator(&self) -> impl Drop + use<> {
        postgres::hold(&self.connection(), "SELECT 1 FROM correlator FOR UPDATE")
    }

    /// Writes `cert.pem` and `key.pem`, for 127.0.0.1.
    pub fn make_certificate(&self) {
        let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -keyout key.pem -out cert.pem \
                       -subj /CN=rks -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE";
        run(Command::new("openssl").args(request.split_whitespace()).current_dir(&self.folder));
    }

    /// psql's connection string for the configured database, or else for the embedded database.
    pub fn connection(&self) -> String {
        let config = std::fs::read_to_string(self.path("rks.toml")).unwrap_or_default();
        let url = config.split(['"', '\'']).find(|text| text.starts_with("postgres://"));
        let embedded =
            || format!("host={} user=rks dbname=postgres", self.path("data/postgres").display());
        url.map_or_else(embedded, str::to_owned)
    }

    pub fn postmaster(&self) -> Option<u32> {
        std::fs::read_to_string(self.path("data/postgres/data/postmaster.pid"))
            .ok()?
            .lines()
            .next()?
            .parse()
            .ok()
    }

    #[track_caller]
    pub fn request(&self, method: &str, path: &str, token: Option<&str>, body: &str) -> Reply {
        self.exchange(self.builder(method, path, token), body)
    }

    #[track_caller]
    pub fn exchange(&self, request: Builder, body: &str) -> Reply {
        let mut response = self.open(request, body);
        let body = response
            .body_mut()
            .with_config()
            .limit(u64::MAX)
            .lossy_utf8(true)
            .read_to_string()
            .unwrap();
        Reply { status: response.status().as_u16(), headers: response.headers().clone(), body }
    }

    pub fn builder(&self, method: &str, path: &str, token: Option<&str>) -> Builder {
        let request = Request::builder().method(method).uri(format!("{}{path}", self.url));
        token.into_iter().fold(request, |request, token| {
            request.header("Authorization", format!("Bearer {token}"))
        })
    }

    /// Sends a request, and returns the response without reading its body.
    #[track_caller]
    pub fn open(&self, request: Builder, body: &str) -> ureq::http::Response<ureq::Body> {
        match body {
            "" => self.agent.run(request.body(()).unwrap()).unwrap(),
            body => self.agent.run(request.body(body).unwrap()).unwrap(),
        }
    }

    #[track_caller]
    pub fn try_get(&self, path: &str) -> Reply {
        self.request("GET", path, Some(&self.token), "")
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Value {
        let reply = self.try_get(path);
        assert_eq!(reply.status, 200, "{path}: {}", reply.body);
        reply.json()
    }

    /// Sends a request with a JSON body, which must succeed.
    #[track_caller]
    pub fn send(&self, method: &str, path: &str, body: Value) -> Value {
        let reply = self.request(method, path, Some(&self.token), &body.to_string());
        assert!((200..300).contains(&reply.status), "{path}: {}", reply.body);
        reply.json()
    }

    /// Every item of a list, over all its pages.
    #[track_caller]
    pub fn list(&self, path: &str) -> Vec<Value> {
        let (mut items, mut page) = (Vec::new(), self.get(path));
        loop {
            items.append(page["items"].as_array_mut().unwrap());
            let Some(next) = page["next"].as_str() else { return items };
            page = self
                .get(&format!("{path}{}after={next}", if path.contains('?') { '&' } else { '?' }));
        }
    }

    pub fn feed(&self) -> Vec<Value> {
        let text = self.try_get("/v1/feed?format=ndjson&limit=1000000").body;
        text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// The stream's events as `{event, id, data}`. Panics if no event arrives within the timeout.
    pub fn events(&self, query: &str, token: &str) -> impl Iterator<Item = Value> + Send + use<> {
        let response =
            self.open(self.builder("GET", &format!("/v1/stream?{query}"), Some(token)), "");
        assert_eq!(response.status(), 200);
        let mut lines = BufReader::new(response.into_body().into_reader()).lines();
        std::iter::from_fn(move || {
            let (mut event, started) = (Value::Null, std::time::Instant::now());
            loop {
                assert!(started.elapsed() < TIMEOUT, "no event came");
                match lines.next()?.unwrap().split_once(": ") {
                    Some(("data", json)) => event["data"] = serde_json::from_str(json).unwrap(),
                    Some((field, text)) => event[field] = text.into(),
                    None if event["data"].is_null() => event = Value::Null,
                    None => return Some(event),
                }
            }
        })
    }

    /// The value of one series in `/metrics`. `series` includes the labels.
    #[track_caller]
    pub fn metric(&self, series: &str) -> f64 {
        let text = self.request("GET", "/metrics", None, "").body;
        let value = text.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
        value.unwrap_or_else(|| panic!("no {series} in:\n{text}")).parse().unwrap()
    }

    /// Waits until the correlator has read every acknowledged event, and has run for `more_ms`
    /// after that.
    pub fn catch_up(&self, more_ms: i64) {
        if more_ms > 0 {
            // A call's timer starts when the correlator reads its event, which may be much later.
            self.catch_up(0);
        }
        let since = std::time::Instant::now();
        wait_for("the correlator to catch up", || {
            let waited_ms = since.elapsed().as_millis() as i64;
            let status = self.try_get("/v1/status");
            status.status == 200
                && status.json()["correlator_lag_ms"].as_i64().unwrap() + more_ms + 1 < waited_ms
        });
    }

    /// Waits until every call has its record.
    pub fn drain(&self) {
        wait_for("the files to be read", || self.get("/v1/status")["files_waiting"] == 0);
        self.catch_up(0);
        wait_for("the open calls to close", || self.get("/v1/status")["open_calls"] == 0);
    }

    /// Waits for a revision of a call.
    #[track_caller]
    pub fn revision(&self, bcid: impl std::fmt::Display, revision: u64) -> Value {
        until(&format!("revision {revision} of {bcid}"), || {
            let record = self.try_get(&format!("/v1/cdrs/{bcid}")).json();
            (record["revision"].as_u64() >= Some(revision)).then_some(record)
        })
    }
}

impl Drop for Rks {
    fn drop(&mut self) {
        if self.process.is_some() {
            self.signal(Signal::SIGCONT);
            self.stop(Signal::SIGTERM);
        }
        // After SIGKILL to `rks`, the embedded database is still running.
        self.postmaster().into_iter().for_each(|pid| signal(pid, Signal::SIGQUIT));
        if std::thread::panicking() {
            eprintln!("--- the log of rks ---\n{}", self.log());
        }
    }
}
