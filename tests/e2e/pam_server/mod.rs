//! The application manager (PAM), between P-CSCFs and a simulated CMTS.

mod base_protocol;
mod calls;
mod dissection;
mod faults;
mod gates;
mod kamailio;
mod probe;
mod python;
mod ru;

use std::net::{Ipv4Addr, SocketAddr};

use pam::cops::GateState;
use pam::rx::{FlowStatus, Request};
use simulator::cmts::{Cmts, Equipment};
use simulator::{Pcscf, RxError};

use crate::audit::SHORT_TIMERS;
use crate::harness::{Rks, wait_for};

const RESERVED: GateState = GateState::RESERVED;
const COMMITTED: GateState = GateState::COMMITTED;

/// A server, its CMTS and a P-CSCF.
struct Rig {
    pcscf: Pcscf,
    rks: Rks,
    cmts: Cmts,
}

impl Rig {
    /// `settings` follow the heading `[pam]`.
    fn start(settings: &str) -> Self {
        Self::with(Equipment::default(), settings)
    }

    fn with(equipment: Equipment, settings: &str) -> Self {
        let cmts = start_cmts(equipment);
        let rks = Rks::start(&format!("{SHORT_TIMERS}{}", config(cmts.address(), settings)));
        Self { pcscf: connect(&rks), rks, cmts }
    }

    fn states(&self) -> Vec<GateState> {
        self.cmts.gates().iter().map(|gate| gate.state).collect()
    }

    fn wait_for_no_gates(&self) {
        wait_for("the gates to go", || self.cmts.gates().is_empty());
    }

    /// Waits for `count` RARs and ASRs, and returns their command codes.
    fn notifications(&mut self, count: usize) -> Vec<u32> {
        let mut codes = Vec::new();
        wait_for("an RAR or ASR", || {
            let notifications = self.pcscf.listen(std::time::Duration::from_millis(20)).unwrap();
            codes.extend(notifications.iter().map(|(command, _)| command.code));
            codes.len() >= count
        });
        codes
    }
}

pub fn start_cmts(equipment: Equipment) -> Cmts {
    Cmts::start((Ipv4Addr::LOCALHOST, 0).into(), equipment).unwrap()
}

/// Builds the `[pam]` section. Keys after a line `# server` in `settings` go into
/// `[[pam.policy_server]]`. The default `timeout` is long, because the machine may be heavily
/// loaded.
pub fn config(cmts: SocketAddr, settings: &str) -> String {
    let (own, server) = settings.split_once("# server").unwrap_or((settings, ""));
    let timeout = if own.contains("timeout") { "" } else { "timeout = '10s'" };
    format!(
        "[pam]\nlisten = '127.0.0.1:0'\n{timeout}\n{own}\n[[pam.policy_server]]\naddress = '{cmts}'\n{server}\n"
    )
}

fn diameter_address(rks: &Rks) -> SocketAddr {
    rks.addresses["diameter"].as_str().unwrap().parse().unwrap()
}

/// Waits until the policy server is connected, and then connects a P-CSCF.
pub fn connect(rks: &Rks) -> Pcscf {
    wait_for("the policy server", || {
        rks.get("/v1/pam/peers")["policy_servers"][0]["connected"] == true
    });
    Pcscf::connect(diameter_address(rks), "pcscf.example.net").unwrap()
}

/// One AAR for a G.711 call from 192.0.2.`host`.
pub fn answered_call(host: u8) -> Request {
    simulator::sample_call(Ipv4Addr::new(192, 0, 2, host).into(), 49_170, false).commit().unwrap()
}

fn with_status(mut request: Request, status: FlowStatus) -> Request {
    request.components.iter_mut().for_each(|component| component.status = Some(status));
    request
}

/// Returns 2001 (DIAMETER_SUCCESS), or the result code of the refusal.
#[track_caller]
fn code<T>(result: Result<T, RxError>) -> u32 {
    match result {
        Ok(_) => 2001,
        Err(RxError::Refused(fault)) => fault.outcome.code,
        Err(error) => panic!("{error}"),
    }
}
