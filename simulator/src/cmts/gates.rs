//! Gates: their admission, their states and their timers (Multimedia clauses 6.2 and 6.5).

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use pam::Direction;
use pam::cops::{self, Action, Classifier, Command, CommandType, GateState, Profile};

use super::accounting::Accounting;
use super::equipment::Equipment;
use super::held_gate::HeldGate;

/// An error's code and subcode.
type Refusal = (u16, u16);

const INSUFFICIENT_RESOURCES: Refusal = (1, 0);
const UNKNOWN_GATE: Refusal = (2, 0);
const INVALID_SUBSCRIBER: Refusal = (13, 0);
pub(super) const UNAUTHORIZED_AMID: Refusal = (14, 0);

/// Codes whose subcode is an object's S-Num and S-Type.
const MISSING_OBJECT: u16 = 6;
const INVALID_FIELD: u16 = 17;

/// The subcode of this error is the number of classifiers allowed.
const TOO_MANY_CLASSIFIERS: u16 = 15;

const RELEASED_KEPT: usize = 1000;

pub(super) struct Gates {
    equipment: Equipment,
    held: BTreeMap<u32, HeldGate>,
    pub released: VecDeque<HeldGate>,
    last_id: u32,
    /// Bits a second, by direction and by whether the call is preferential.
    reserved: BTreeMap<(Direction, bool), u64>,
    is_idle: bool,
    accounting: Accounting,
}

impl Gates {
    pub fn new(equipment: Equipment) -> Self {
        Self {
            accounting: Accounting::new(&equipment),
            equipment,
            held: BTreeMap::new(),
            released: VecDeque::new(),
            last_id: 0,
            reserved: BTreeMap::new(),
            is_idle: false,
        }
    }

    pub fn all(&mut self, now: Instant) -> Vec<HeldGate> {
        self.held.values_mut().map(|gate| gate.update_usage(now, self.is_idle).clone()).collect()
    }

    pub fn set_idle(&mut self, is_idle: bool, now: Instant) {
        self.held.values_mut().for_each(|gate| _ = gate.update_usage(now, self.is_idle));
        self.is_idle = is_idle;
    }

    pub fn forget_all(&mut self) {
        (self.held, self.reserved, self.last_id) = Default::default();
    }

    /// Executes a Gate-Set, a Gate-Info or a Gate-Delete, and returns the response.
    pub fn execute(&mut self, command: &Command, now: Instant) -> Command {
        const CLOSED_BY_POLICY_SERVER: u64 = 1;

        let done = match command.kind {
            CommandType::SET => self.set(command, now).map(|id| {
                let mut response = command.about_the_same(CommandType::SET_ACK);
                (response.gate_id, response.opaque) = (Some(id), command.opaque);
                response
            }),
            CommandType::INFO => {
                self.named(command, now).map(|gate| gate.describe(command.transaction))
            }
            _ => self.named(command, now).map(|gate| {
                self.remove(gate, CLOSED_BY_POLICY_SERVER);
                let mut response = command.about_the_same(CommandType::DELETE_ACK);
                response.subscriber = None;
                response
            }),
        };
        done.unwrap_or_else(|error| self.refuse(command, error))
    }

    pub fn deny(&mut self, command: &Command, code: u16) -> Command {
        self.refuse(command, (code, 0))
    }

    pub fn synchronize(&mut self, request: &Command, now: Instant) -> Vec<Command> {
        let mut reports = Vec::new();
        for gate in self.held.values_mut().filter(|gate| request.managers.contains(&gate.manager)) {
            let mut report =
                gate.update_usage(now, self.is_idle).report(CommandType::SYNCH_REPORT, 0);
            report.transaction = request.transaction;
            reports.push(report);
        }
        reports.push(request.about_the_same(CommandType::SYNCH_COMPLETE));
        reports
    }

    pub fn lose(&mut self, id: u32, now: Instant) -> Option<Command> {
        let gate = self.held.get_mut(&id)?.update_usage(now, self.is_idle).clone();
        Some(self.close(gate, (2, 3)))
    }

    /// Runs the gates' timers, and returns the reports for those that have expired.
    pub fn run_timers(&mut self, now: Instant) -> Vec<Command> {
        const IDLE_TOO_LONG: u16 = 5;

        let (mut reports, mut closing) = (Vec::new(), Vec::new());
        for gate in self.held.values_mut() {
            let timers = gate.update_usage(now, self.is_idle).spec.timers;
            let (seconds, reasons) = match gate.state {
                GateState::AUTHORIZED => (timers.t1, (3, 127)),
                GateState::RESERVED => (timers.t2, (4, 7)),
                GateState::COMMITTED => (timers.t3, (IDLE_TOO_LONG, 2)),
                _ => (timers.t4, (8, 2)),
            };
            if seconds == 0 || now - gate.timer_from < Duration::from_secs(seconds.into()) {
                continue;
            }
            if gate.state == GateState::COMMITTED && timers.t4 > 0 {
                (gate.state, gate.timer_from) = (GateState::COMMITTED_RECOVERY, now);
                reports.push(gate.report(CommandType::REPORT_STATE, IDLE_TOO_LONG));
            } else {
                closing.push((gate.clone(), reasons));
            }
        }
        reports.extend(closing.into_iter().map(|(gate, reasons)| self.close(gate, reasons)));
        reports
    }

    fn set(&mut self, command: &Command, now: Instant) -> Result<u32, Refusal> {
        let missing = |object: u16| (MISSING_OBJECT, object);
        let spec = command.spec.ok_or(missing(0x0501))?;
        let (envelope, profile) = command.profile.clone().ok_or(missing(0x0700))?;
        let old = command.gate_id.map(|_| self.named(command, now)).transpose()?;
        let old = old.as_ref();
        if let Some(old) = old
            && (old.spec.direction, old.profile.kind()) != (spec.direction, profile.kind())
        {
            return Err((INVALID_FIELD, 0x0700 | u16::from(profile.kind())));
        }
        if let Profile::FlowSpec(flow) = &profile
            && flow.guaranteed
            && spec.direction == Direction::Upstream
            && flow.slack_us < 800
        {
            return Err((INVALID_FIELD, 0x0701));
        }
        let gate = HeldGate {
            id: old.map_or(self.last_id + 1, |old| old.id),
            manager: *command.managers.first().ok_or(missing(0x0201))?,
            subscriber: command.subscriber.ok_or(missing(0x0301))?,
            spec,
            state: envelope.into(),
            envelope,
            profile,
            classifiers: self.classify(command, old)?,
            events: old
                .map_or_else(|| self.accounting.event_info(command.events), |old| old.events),
            octets: old.map_or(0, |old| old.octets),
            committed: old.map_or(Duration::ZERO, |old| old.committed),
            sets: old.map_or(1, |old| old.sets + 1),
            opaque: command.opaque,
            counted_at: now,
            timer_from: now,
        };
        self.admit(&gate, old)?;
        self.accounting.set(&gate, old);
        self.last_id = self.last_id.max(gate.id);
        Ok(self.held.entry(gate.id).insert_entry(gate).get().id)
    }

    /// The gate's classifiers after this command.
    fn classify(
        &self,
        command: &Command,
        old: Option<&HeldGate>,
    ) -> Result<Vec<(Option<u16>, Classifier)>, Refusal> {
        const BAD_CLASSIFIER: Refusal = (INVALID_FIELD, 0x0602);

        let mut held = old.map(|old| old.classifiers.clone()).unwrap_or_default();
        let was_legacy = held.first().map(|(id, _)| id.is_none());
        held.retain(|(id, _)| id.is_some());
        for (action, classifier) in &command.classifiers {
            let is_legacy = *action == Action::Legacy;
            if self.equipment.has_legacy_classifiers && !is_legacy {
                return Err((MISSING_OBJECT, 0x0601));
            }
            if was_legacy == Some(!is_legacy) || !(64..=191).contains(&classifier.priority) {
                return Err(BAD_CLASSIFIER);
            }
            match (action, held.iter().position(|(id, _)| !is_legacy && *id == action.id())) {
                (Action::Add(_) | Action::Legacy, None) => {
                    held.push((action.id(), classifier.clone()))
                }
                (Action::Replace(_), Some(index)) => held[index].1 = classifier.clone(),
                (Action::Delete(_), Some(index)) => drop(held.remove(index)),
                (Action::Keep(_), Some(_)) => {}
                _ => return Err(BAD_CLASSIFIER),
            }
        }
        match held.len() {
            0 => Err((MISSING_OBJECT, 0x0600)),
            count if count > self.equipment.max_classifiers => {
                Err((TOO_MANY_CLASSIFIERS, self.equipment.max_classifiers as u16))
            }
            _ => Ok(held),
        }
    }

    /// Admission control. A preferential call may take any free bandwidth. Other calls may not use
    /// the preferential share.
    fn admit(&mut self, gate: &HeldGate, old: Option<&HeldGate>) -> Result<(), Refusal> {
        let mut reserved = self.reserved.clone();
        if let Some(old) = old {
            *reserved.entry(old.pool()).or_default() -= old.reserved_bps();
        }
        *reserved.entry(gate.pool()).or_default() += gate.reserved_bps();
        let (direction, is_preferential) = gate.pool();
        let used =
            |is_preferential| reserved.get(&(direction, is_preferential)).copied().unwrap_or(0);
        let Equipment { capacity_bps, preferential_share, .. } = self.equipment;
        let kept_free =
            if is_preferential { 0 } else { (capacity_bps as f64 * preferential_share) as u64 };
        let grows = old.is_none_or(|old| gate.reserved_bps() > old.reserved_bps());
        if grows && used(false).saturating_add(used(true).max(kept_free)) > capacity_bps {
            return Err(INSUFFICIENT_RESOURCES);
        }
        self.reserved = reserved;
        Ok(())
    }

    /// The gate that a command names, with its usage brought up to date.
    fn named(&mut self, command: &Command, now: Instant) -> Result<HeldGate, Refusal> {
        let gate = command.gate_id.and_then(|id| self.held.get_mut(&id)).ok_or(UNKNOWN_GATE)?;
        match () {
            () if command.subscriber != Some(gate.subscriber) => Err(INVALID_SUBSCRIBER),
            () if command.managers != [gate.manager] => Err(UNAUTHORIZED_AMID),
            () => Ok(gate.update_usage(now, self.is_idle).clone()),
        }
    }

    fn refuse(&mut self, command: &Command, error: Refusal) -> Command {
        let kind = match command.kind {
            CommandType::SET => CommandType::SET_ERR,
            CommandType::INFO => CommandType::INFO_ERR,
            _ => CommandType::DELETE_ERR,
        };
        let mut response = refusal(command, kind, error);
        if command.kind == CommandType::SET {
            response.gate_id = None;
            self.accounting.denied(command, error.0);
        } else {
            response.subscriber = None;
        }
        response
    }

    /// `reasons` holds the reason code for the Gate State object and the reason code for
    /// QoS_Release, which use different numbers.
    fn close(&mut self, mut gate: HeldGate, reasons: (u16, u64)) -> Command {
        gate.state = GateState::CLOSED;
        let report = gate.report(CommandType::REPORT_STATE, reasons.0);
        self.remove(gate, reasons.1);
        report
    }

    fn remove(&mut self, gate: HeldGate, reason: u64) {
        self.held.remove(&gate.id);
        *self.reserved.entry(gate.pool()).or_default() -= gate.reserved_bps();
        self.accounting.released(&gate, reason);
        if self.released.len() == RELEASED_KEPT {
            self.released.pop_front();
        }
        self.released.push_back(gate);
    }
}

pub(super) fn refusal(command: &Command, kind: CommandType, (code, subcode): Refusal) -> Command {
    let mut response = command.about_the_same(kind);
    response.error = Some(cops::Error { code, subcode });
    response
}
