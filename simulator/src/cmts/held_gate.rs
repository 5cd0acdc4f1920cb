//! One gate of the simulated CMTS: its state, its usage and its reports.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use em_codec::ApplicationManagerId;
use pam::Direction;
use pam::cops::{
    Action, Classifier, Command, CommandType, Envelope, EventInfo, GateSpec, GateState, Profile,
};

/// What a service class is taken to reserve: G.711 at 20 ms.
const SERVICE_CLASS_BPS: u64 = 80_000;

/// A gate, as the CMTS holds it.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the fields are the objects of Gate-Info-Ack")]
pub struct HeldGate {
    pub id: u32,
    pub manager: ApplicationManagerId,
    pub subscriber: IpAddr,
    pub spec: GateSpec,
    pub state: GateState,
    pub envelope: Envelope,
    pub profile: Profile,
    /// The classifiers, each with its ClassifierID unless it is a legacy classifier.
    pub classifiers: Vec<(Option<u16>, Classifier)>,
    pub events: Option<EventInfo>,
    /// The number of octets that the subscriber has sent or received through the gate.
    pub octets: u64,
    pub committed: Duration,
    /// How many Gate-Sets the gate has received.
    pub sets: u32,
    pub(super) opaque: Option<u64>,
    pub(super) counted_at: Instant,
    /// When the timer of the current state started.
    pub(super) timer_from: Instant,
}

impl HeldGate {
    /// The bandwidth that is reserved for the gate, in bits a second.
    pub fn reserved_bps(&self) -> u64 {
        match &self.profile {
            _ if self.envelope == Envelope::Authorized => 0,
            Profile::FlowSpec(flow) => u64::from(flow.rate) * 8,
            Profile::BestEffort(flow) | Profile::Downstream(flow) => flow.reserved_bps.into(),
            Profile::ServiceClass(_) => SERVICE_CLASS_BPS,
            _ => 0,
        }
    }

    pub(super) fn pool(&self) -> (Direction, bool) {
        (self.spec.direction, self.spec.session_class & 7 >= 6)
    }

    /// Brings the usage counters up to date. A subscriber who is not idle sends at the full rate.
    pub(super) fn update_usage(&mut self, now: Instant, is_idle: bool) -> &mut Self {
        let elapsed = now - std::mem::replace(&mut self.counted_at, now);
        if self.envelope == Envelope::Committed {
            self.committed += elapsed;
            if !is_idle {
                self.octets +=
                    (self.reserved_bps() as f64 / 8.0 * elapsed.as_secs_f64()).round() as u64;
                if self.state == GateState::COMMITTED {
                    self.timer_from = now;
                }
            }
        }
        self
    }

    pub(super) fn report(&self, kind: CommandType, reason: u16) -> Command {
        let mut report = Command::new(kind);
        report.managers.push(self.manager);
        (report.subscriber, report.gate_id, report.opaque) =
            (Some(self.subscriber), Some(self.id), self.opaque);
        report.state = Some((self.state, reason));
        (report.committed_s, report.usage_kb) =
            (Some(self.committed.as_secs() as u32), Some(self.octets / 1024));
        report
    }

    pub(super) fn describe(&self, transaction: u16) -> Command {
        let mut info = self.report(CommandType::INFO_ACK, 0);
        (info.transaction, info.spec, info.events) = (transaction, Some(self.spec), self.events);
        info.profile = Some((self.envelope, self.profile.clone()));
        let kept = |(id, classifier): &(Option<u16>, Classifier)| {
            (id.map_or(Action::Legacy, Action::Keep), classifier.clone())
        };
        info.classifiers = self.classifiers.iter().map(kept).collect();
        info
    }
}
