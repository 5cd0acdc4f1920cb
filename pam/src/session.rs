//! One Rx session and its gates: the gate changes to make, the timers, and the notifications for
//! the P-CSCF.

use std::collections::{BTreeMap, BTreeSet};

use em_codec::{Bcid, Note};
use serde::{Deserialize, Serialize};

use crate::as_text;
use crate::cops::{Envelope, GateState};
use crate::diameter::{Builder, Code, Command, Identity};
use crate::gate::{Gate, Setting};
use crate::policy::Policy;
use crate::rx::{self, Charge, Grant, Request, Usage};
use crate::service::Service;

/// The first byte of a stored session.
const VERSION: u8 = 1;

/// How long an aborted session waits for its STR.
const LINGER_MS: i64 = 60_000;

/// How long after T2 a gate counts as gone, if no report has said so.
const REPORT_DELAY_MS: i64 = 5000;

/// The stored state of a session. Times are in milliseconds since 1970.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Session {
    /// The Session-Id.
    pub id: String,
    /// The P-CSCF. `None` for the gates of an Initial-Gate-Setting, which no P-CSCF requested.
    pub client: Option<Client>,
    /// The BCID that is given to each of the session's gates.
    #[serde(with = "as_text")]
    pub bcid: Bcid,
    /// When the first AAR arrived.
    pub started_ms: i64,
    /// When the last AAR was granted.
    pub authorized_ms: i64,
    /// When the session counts as abandoned.
    pub expires_ms: Option<i64>,
    /// The service information from the session's AARs.
    pub service: Service,
    /// The gates that the CMTS holds for the session.
    pub gates: Vec<Gate>,
    /// Whether the PAM has aborted the session, and is only waiting for the STR.
    pub is_aborted: bool,
    /// The pending notification for the P-CSCF.
    pub owed: Option<Notice>,
    /// How many notes have been made for the correlator.
    pub notes: u32,
    /// After a failure, the earliest time for a retry.
    pub retry_ms: Option<i64>,
    /// The number of consecutive failures.
    pub retries: u8,
}

/// The P-CSCF that owns a session.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Client {
    /// The P-CSCF itself.
    pub identity: Identity,
    /// The peer that the last request came through, which may be a relay.
    pub via: String,
}

/// A notification of lost gates (TS 29.214 clause 4.4.6).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Notice {
    /// An RAR, with its Specific-Action and each flow's component and number.
    Lost(u32, BTreeSet<(u32, u32)>),
    /// An ASR.
    Abort,
}

/// How to get from the gates that are held to those that are wanted.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Plan {
    /// Gates that need no change.
    pub keep: Vec<Gate>,
    /// Gates to modify, each with what it should become.
    pub modify: Vec<(Gate, Setting)>,
    /// Gates to make.
    pub create: Vec<Setting>,
    /// Gates to delete after the other changes have succeeded, since a deletion cannot be undone.
    pub delete: Vec<Gate>,
}

/// The maintenance that is due for a session's gates, by GateID.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Chores {
    /// Gates to refresh, by setting them again.
    pub refresh: Vec<u32>,
    /// Gates whose timer T2 has expired.
    pub lapsed: Vec<u32>,
}

impl Session {
    /// A new session, with no service information and no gates.
    pub fn new(id: String, bcid: Bcid, now_ms: i64) -> Self {
        Self {
            id,
            client: None,
            bcid,
            started_ms: now_ms,
            authorized_ms: now_ms,
            expires_ms: None,
            service: Service::default(),
            gates: Vec::new(),
            is_aborted: false,
            owed: None,
            notes: 0,
            retry_ms: None,
            retries: 0,
        }
    }

    /// The stored form.
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(4096);
        bytes.push(VERSION);
        // Writing these types to memory cannot fail.
        let _ = serde_json::to_writer(&mut bytes, self);
        bytes
    }

    /// Reads the stored form. Returns `None` if the bytes are corrupt, or come from a later
    /// release.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        serde_json::from_slice(bytes.strip_prefix(&[VERSION])?).ok()
    }

    /// Whether the session is an emergency or a preferential call.
    pub fn is_privileged(&self, policy: &Policy) -> bool {
        self.service.is_emergency() || policy.is_preferential(self.service.highest_priority())
    }

    /// What to do so that the CMTS holds `wanted`.
    pub fn plan(&self, wanted: Vec<Setting>) -> Plan {
        let mut plan = Plan { delete: self.gates.clone(), ..Plan::default() };
        for setting in wanted {
            let held = plan.delete.iter().position(|gate| gate.can_become(&setting));
            match held.map(|index| plan.delete.remove(index)) {
                Some(gate) if gate.setting == setting && !gate.is_unsure => plan.keep.push(gate),
                Some(gate) => plan.modify.push((gate, setting)),
                None => plan.create.push(setting),
            }
        }
        plan
    }

    /// Records a successful AAR, and returns the content of its answer.
    pub fn authorize(&mut self, request: &Request, policy: &Policy, now_ms: i64) -> Grant {
        let lifetime_s = request.lifetime_s.map(|asked| asked.min(policy.lifetime_s));
        // A P-CSCF that was given a lifetime ends the session itself, so allow time for its STR to
        // arrive.
        let grace_s = lifetime_s.map_or(0, |granted| {
            request.grace_s.unwrap_or(0).min(policy.lifetime_s) + granted / 20
        });
        let total_s = i64::from(lifetime_s.unwrap_or(policy.lifetime_s)) + i64::from(grace_s);
        (self.authorized_ms, self.expires_ms) = (now_ms, Some(now_ms + total_s * 1000));
        (self.is_aborted, self.owed, self.retry_ms, self.retries) = (false, None, None, 0);
        self.gates.iter_mut().for_each(|gate| gate.refreshes = 0);

        let mut flows: BTreeMap<Bcid, BTreeSet<_>> = BTreeMap::new();
        for Gate { bcid, setting, .. } in &self.gates {
            flows.entry(*bcid).or_default().insert((setting.key.component, setting.key.flow));
        }
        if flows.len() == 1 {
            flows.values_mut().for_each(BTreeSet::clear);
        }
        Grant {
            charges: flows.into_iter().map(|(bcid, flows)| Charge { bcid, flows }).collect(),
            lifetime_s,
        }
    }

    /// The note that the correlator needs for each of the session's BCIDs.
    pub fn note(&self) -> Note {
        let mut note = Note::default();
        note.icid = self.service.icid().map(str::to_owned);
        note.subscriber = self.service.subscriber().map(|subscriber| subscriber.addr());
        note.reservation_priority = self.service.highest_priority();
        note
    }

    /// When the session's next timer is due.
    pub fn wake_ms(&self, policy: &Policy) -> Option<i64> {
        let gates =
            self.gates.iter().filter_map(|gate| refresh_ms(gate, policy).or(lapses_ms(gate)));
        let next = gates.chain(self.expires_ms).chain(self.owed.as_ref().map(|_| 0)).min();
        next.map(|next| next.max(self.retry_ms.unwrap_or(0))).or(self.retry_ms)
    }

    /// Schedules a retry of whatever has failed, with exponential backoff from 1 to 16 seconds.
    pub fn back_off(&mut self, now_ms: i64) {
        let has_failed = self.owed.is_some() || self.gates.iter().any(|gate| gate.is_unsure);
        self.retry_ms = has_failed.then(|| now_ms + (1000 << self.retries.min(4)));
        self.retries = if has_failed { self.retries.saturating_add(1) } else { 0 };
    }

    /// Whether the session has been abandoned, or has waited long enough for its STR.
    pub fn has_expired(&self, now_ms: i64) -> bool {
        self.expires_ms.is_some_and(|expires_ms| expires_ms <= now_ms)
    }

    /// The maintenance that is due: the gates that need a refresh, or whose T2 has expired (J.368
    /// clause 6.2.2.1).
    pub fn chores(&self, policy: &Policy, now_ms: i64) -> Chores {
        let mut chores = Chores::default();
        for gate in &self.gates {
            if lapses_ms(gate).is_some_and(|lapses_ms| lapses_ms <= now_ms) {
                chores.lapsed.push(gate.id);
            } else if refresh_ms(gate, policy).is_some_and(|due_ms| due_ms <= now_ms) {
                chores.refresh.push(gate.id);
            }
        }
        chores
    }

    /// Applies the CMTS's report of a gate's state. Returns the gates that must now be deleted.
    pub fn observe(
        &mut self,
        id: u32,
        state: GateState,
        usage_kb: u64,
        policy: &Policy,
        now_ms: i64,
    ) -> Vec<Gate> {
        let Some(gate) = self.gates.iter_mut().find(|gate| gate.id == id) else {
            return Vec::new();
        };
        if std::mem::replace(&mut gate.usage_kb, usage_kb) < usage_kb {
            gate.refreshes = 0;
        }
        let is_out_of_refreshes =
            gate.refreshes >= policy.max_refreshes && gate.setting.usage != Usage::Signalling;
        match state {
            GateState::CLOSED => {
                let mut surplus = self.lose(&[id], now_ms);
                surplus.retain(|gate| gate.id != id);
                return surplus;
            }
            GateState::COMMITTED_RECOVERY if is_out_of_refreshes => {
                return self.lose(&[id], now_ms);
            }
            state if state == gate.setting.envelope.into() => {}
            _ => (gate.is_unsure, self.retry_ms) = (true, None),
        }
        Vec::new()
    }

    /// Removes these gates, and aborts the session if only RTCP gates would remain. Returns all the
    /// gates that were removed.
    pub fn lose(&mut self, ids: &[u32], now_ms: i64) -> Vec<Gate> {
        let mut lost: Vec<_> = self.gates.extract_if(.., |gate| ids.contains(&gate.id)).collect();
        if lost.is_empty() {
            return lost;
        }
        self.retry_ms = None;
        if self.client.is_none() {
            self.retry_ms = Some(now_ms);
        } else if self.gates.iter().all(|gate| gate.setting.usage == Usage::Rtcp) {
            lost.append(&mut self.abort(now_ms));
        } else if let Some(action) = self.service.actions.iter().max() {
            let mut flows = match self.owed.take() {
                Some(Notice::Lost(_, flows)) => flows,
                _ => BTreeSet::new(),
            };
            flows.extend(
                lost.iter().map(|gate| (gate.setting.key.component, gate.setting.key.flow)),
            );
            self.owed = Some(Notice::Lost(*action, flows));
        }
        lost
    }

    /// Aborts the session on the PAM's initiative. Returns its gates, which must be deleted.
    pub fn abort(&mut self, now_ms: i64) -> Vec<Gate> {
        if !std::mem::replace(&mut self.is_aborted, true) {
            (self.owed, self.retry_ms) = (Some(Notice::Abort), None);
            self.expires_ms = Some(now_ms + LINGER_MS);
        }
        std::mem::take(&mut self.gates)
    }
}

/// When a gate is next due to be set again, if ever.
fn refresh_ms(gate: &Gate, policy: &Policy) -> Option<i64> {
    if gate.is_unsure {
        return Some(0);
    }
    let is_kept_alive = lapses_ms(gate).is_some() && gate.refreshes < policy.max_refreshes;
    is_kept_alive.then(|| gate.set_at_ms + i64::from(gate.setting.spec.timers.t2) * 2000 / 3)
}

/// When a gate that is only reserved counts as gone.
fn lapses_ms(gate: &Gate) -> Option<i64> {
    let t2_ms = i64::from(gate.setting.spec.timers.t2) * 1000;
    (gate.setting.envelope == Envelope::Reserved && t2_ms > 0)
        .then_some(gate.set_at_ms + t2_ms + REPORT_DELAY_MS)
}

impl Notice {
    /// The RAR or ASR that carries the notification.
    pub fn request(&self) -> (Command, Builder) {
        const AUTHORIZE_ONLY: u32 = 0;
        const BEARER_RELEASED: u32 = 0;

        let mut out = Builder::default();
        let Self::Lost(action, flows) = self else {
            out.number(Code::ABORT_CAUSE, BEARER_RELEASED);
            return (Command::ABORT, out);
        };
        // Rx does not define Re-Auth-Request-Type, but stacks that check the base grammar require
        // it.
        out.number(Code::RE_AUTH_REQUEST_TYPE, AUTHORIZE_ONLY)
            .number(Code::SPECIFIC_ACTION, *action);
        rx::write_flows(flows, &mut out).number(
            Code::ABORT_CAUSE,
            (*action == rx::RELEASE_OF_BEARER).then_some(BEARER_RELEASED),
        );
        (Command::REAUTHORIZE, out)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW_MS: i64 = 1_000_000;

    fn session() -> Session {
        Session::new("session".to_owned(), "00".repeat(24).parse().unwrap(), NOW_MS)
    }

    /// How long the session sleeps after it has failed to send an ASR.
    fn fail(session: &mut Session) -> i64 {
        session.owed = Some(Notice::Abort);
        session.back_off(NOW_MS);
        session.wake_ms(&Policy::default()).unwrap() - NOW_MS
    }

    #[test]
    fn the_wait_after_a_failure_doubles_up_to_16_seconds() {
        let mut session = session();
        let waits_ms: Vec<_> = (0..300).map(|_| fail(&mut session)).collect();
        assert_eq!(waits_ms[..4], [1000, 2000, 4000, 8000]);
        assert_eq!(waits_ms[4..], [16_000; 296]);
    }

    #[test]
    fn a_success_starts_the_waits_afresh() {
        let mut session = session();
        fail(&mut session);
        session.owed = None;
        session.back_off(NOW_MS);
        assert_eq!(session.wake_ms(&Policy::default()), None);
        assert_eq!(fail(&mut session), 1000);

        session.authorize(&Request::default(), &Policy::default(), NOW_MS);
        assert_eq!(fail(&mut session), 1000);
    }
}
