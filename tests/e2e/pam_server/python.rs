//! python-diameter as a peer of the application manager: a P-CSCF, a TLM-PE or a PD-PE.

use std::collections::VecDeque;
use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Stdio};
use std::sync::mpsc::{Receiver, channel};

use serde_json::{Value, json};

use crate::harness::{TIMEOUT, tool};

pub const AAR: u32 = 265;
pub const STR: u32 = 275;
pub const RAR: u32 = 258;
pub const ASR: u32 = 274;
pub const UDR: u32 = 306;
pub const PNR: u32 = 309;

pub struct Python {
    process: Child,
    lines: Receiver<Value>,
    unread: VecDeque<Value>,
}

impl Python {
    pub fn connect(host: &str, application: u32, port: u16) -> Self {
        let mut peer = Self::start(host, application, "connect", port);
        peer.wait_until_connected();
        peer
    }

    pub fn listen(host: &str, application: u32, port: u16) -> Self {
        Self::start(host, application, "listen", port)
    }

    pub fn wait_until_connected(&mut self) {
        self.next("ready");
    }

    /// Sends a request without waiting. [`Self::answer`] returns the answer.
    pub fn post(&mut self, command: u32, avps: Value) {
        self.write_line(json!({"ask": command, "avps": avps}));
    }

    #[track_caller]
    pub fn answer(&mut self) -> Value {
        self.next("answer")["answer"].take()
    }

    #[track_caller]
    pub fn ask(&mut self, command: u32, avps: Value) -> Value {
        self.post(command, avps);
        self.answer()
    }

    /// Waits for a request with this command code, answers it, and returns its AVPs.
    #[track_caller]
    pub fn serve(&mut self, command: u32, reply: Value) -> Value {
        let mut request = self.next("request");
        assert_eq!(request["request"], command, "{request:#}");
        self.write_line(json!({"reply": reply}));
        request["avps"].take()
    }

    /// Whether a request is waiting for [`Self::serve`].
    pub fn has_request(&mut self) -> bool {
        self.unread.extend(self.lines.try_iter());
        self.unread.iter().any(|line| line.get("request").is_some())
    }

    fn start(host: &str, application: u32, role: &str, port: u16) -> Self {
        let script =
            concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/e2e/pam_server/diameter_peer.py");
        let mut python = tool("python");
        python.args([script, host, &application.to_string(), role, &port.to_string()]);
        let mut process = python.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let (output, (sender, lines)) = (BufReader::new(process.stdout.take().unwrap()), channel());
        std::thread::spawn(move || {
            output
                .lines()
                .map_while(Result::ok)
                .try_for_each(|line| sender.send(serde_json::from_str(&line).unwrap()))
        });
        Self { process, lines, unread: VecDeque::new() }
    }

    fn write_line(&mut self, line: Value) {
        writeln!(self.process.stdin.as_ref().unwrap(), "{line}").unwrap();
    }

    #[track_caller]
    fn next(&mut self, kind: &str) -> Value {
        loop {
            if let Some(index) = self.unread.iter().position(|line| line.get(kind).is_some()) {
                return self.unread.remove(index).unwrap();
            }
            let line = self.lines.recv_timeout(TIMEOUT);
            assert!(line.is_ok(), "python-diameter gave no {kind}");
            self.unread.extend(line);
        }
    }
}

impl Drop for Python {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// An answer's code, and its vendor if it is an Experimental-Result.
pub fn result(answer: &Value) -> (u64, u64) {
    let experimental = &answer["Experimental-Result"];
    match answer["Result-Code"].as_u64() {
        Some(code) if experimental.is_null() => (code, 0),
        _ => (
            experimental["Experimental-Result-Code"].as_u64().unwrap(),
            experimental["Vendor-Id"].as_u64().unwrap(),
        ),
    }
}

pub fn success() -> Value {
    json!({"Result-Code": 2001})
}

/// The AAR of a G.711 call from 192.0.2.10, with this Flow-Status.
pub fn g711_call(session: &str, status: u32) -> Value {
    json!({
        "Session-Id": session,
        "Auth-Application-Id": 16_777_236,
        "Framed-IP-Address": "0xc000020a",
        "AF-Charging-Identifier": "icid-1",
        "Specific-Action": 4,
        "Media-Component-Description": {
            "Media-Component-Number": 1,
            "Media-Type": 0,
            "Flow-Status": status,
            "Codec-Data": "uplink\noffer\nm=audio 49170 RTP/AVP 0\na=ptime:20\n",
            "Media-Sub-Component": {
                "Flow-Number": 1,
                "Flow-Description": [
                    "permit in 17 from 192.0.2.10 to 198.51.100.7 30000",
                    "permit out 17 from 198.51.100.7 to 192.0.2.10 49170",
                ],
            },
        },
    })
}

pub fn termination(session: &str) -> Value {
    json!({"Session-Id": session, "Auth-Application-Id": 16_777_236, "Termination-Cause": 1})
}
