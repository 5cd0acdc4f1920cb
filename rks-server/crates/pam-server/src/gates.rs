//! Carries a plan out at the CMTS, and takes it back if any part fails (J.368 clause 6.2.2).

use std::cmp::Reverse;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use em_codec::Bcid;
use futures_util::future::{join, join_all};
use pam::cops::{CommandType, EventInfo};
use pam::diameter::{Fault, Outcome};
use pam::{Gate, Plan, Session, Setting};

use super::link::{Failure, Link};
use super::mark::Mark;
use super::{Manager, now_ms};

/// What came of a plan's Gate-Sets.
pub(super) struct Attempt {
    made: Vec<(Gate, Result<(), Failure>)>,
    /// Each gate as it was, and as it was to be.
    modified: Vec<(Gate, Gate, Result<(), Failure>)>,
}

impl Attempt {
    /// Why the plan has failed, if it has. A refusal says more than silence does.
    pub fn fault(&self) -> Option<Fault> {
        let results = self.made.iter().map(|(gate, result)| (gate, result));
        let results = results.chain(self.modified.iter().map(|(_, gate, result)| (gate, result)));
        let failures = results.filter_map(|(gate, result)| Some((gate, result.err()?)));
        let (gate, failure) =
            failures.min_by_key(|(_, failure)| !matches!(failure, Failure::Refused(_)))?;
        let outcome = match failure {
            Failure::Refused(_) => Outcome::REQUESTED_SERVICE_NOT_AUTHORIZED,
            _ => Outcome::UNABLE_TO_COMPLY,
        };
        Some(Fault::new(
            outcome,
            format!("{}: the policy server {} {failure}", gate.setting.key, gate.server),
        ))
    }

    /// The gates as they are if all went well.
    pub fn gates(&self) -> impl Iterator<Item = &Gate> {
        self.made.iter().map(|(gate, _)| gate).chain(self.modified.iter().map(|(_, gate, _)| gate))
    }

    /// The BCIDs that event messages may now come under. A policy server reports a denial too.
    pub fn bcids(&self) -> impl Iterator<Item = Bcid> {
        let sent = self.made.iter().filter(|(_, result)| *result != Err(Failure::Unreachable));
        sent.map(|(gate, _)| gate.bcid)
    }
}

impl Manager {
    /// The policy server that has the subscriber's gates, or is to have them.
    pub(super) fn route(&self, session: &Session, subscriber: IpAddr) -> Result<&Link, Fault> {
        let own = session.gates.iter().find(|gate| gate.setting.subscriber == subscriber);
        own.and_then(|gate| self.link(gate.server)).or_else(|| self.serving(subscriber)).ok_or_else(
            || {
                Fault::new(
                    Outcome::IP_CAN_SESSION_NOT_AVAILABLE,
                    format!("no [[pam.policy_server]] serves {subscriber}"),
                )
            },
        )
    }

    /// A server that is no longer listed may only have changed its address.
    pub(super) fn link_of(&self, gate: &Gate) -> Option<&Link> {
        self.link(gate.server).or_else(|| self.serving(gate.setting.subscriber))
    }

    /// The one with the longest matching prefix, and of several the first that is connected.
    fn serving(&self, subscriber: IpAddr) -> Option<&Link> {
        let serving = self.links.iter().filter_map(|link| {
            let ranges = link.server.subscribers.iter().filter(|range| range.contains(&subscriber));
            Some((link, ranges.map(|range| range.prefix_len()).max()?))
        });
        let best = serving.min_by_key(|(link, length)| (Reverse(*length), !link.is_connected()));
        best.map(|(link, _)| link)
    }

    /// Sends all the plan's Gate-Sets at once. It deletes nothing.
    pub(super) async fn attempt(&self, link: &Link, session: &Session, plan: &Plan) -> Attempt {
        let make = async |setting: &Setting| {
            let mut gate = setting.clone().into_gate(
                link.server.address,
                self.fixed.manager_tag,
                session.bcid,
            );
            let result = self.make(link, &mut gate, session.client.is_some()).await;
            (gate, result)
        };
        let modify = async |(old, setting): &(Gate, Setting)| {
            let mut new = old.clone();
            new.setting = setting.clone();
            let result = self.set_again(&mut new, &old.classifier_ids()).await;
            (old.clone(), new, result)
        };
        let (made, modified) =
            join(join_all(plan.create.iter().map(make)), join_all(plan.modify.iter().map(modify)))
                .await;
        Attempt { made, modified }
    }

    /// Deletes what was made and restores what was modified. `session` learns of each gate that
    /// has turned out to be lost, or that is left in doubt.
    pub(super) async fn undo(&self, attempt: Attempt, session: &mut Session) {
        let made: Vec<_> = attempt
            .made
            .into_iter()
            .filter(|(_, result)| result.is_ok())
            .map(|(gate, _)| gate)
            .collect();
        let restore = async |(mut old, new, result): (Gate, Gate, Result<(), Failure>)| {
            let restored = match result {
                Ok(()) => self.set_again(&mut old, &new.classifier_ids()).await,
                // To wait for a silent peer a second time would make the answer too late.
                Err(Failure::Silent) => Err(Failure::Silent),
                Err(Failure::Refused(error)) if error.is_gate_gone() => result,
                Err(_) => Ok(()),
            };
            (old, restored)
        };
        let ((), restored) =
            join(self.delete(&made), join_all(attempt.modified.into_iter().map(restore))).await;
        let surplus = absorb(session, restored);
        self.delete(&surplus).await;
    }

    /// Sets these gates of a session again as they are, which restarts their timers. Gives the
    /// gates that must now be deleted.
    pub(super) async fn refresh(&self, session: &mut Session, ids: &[u32]) -> Vec<Gate> {
        let refresh = async |mut gate: Gate| {
            let held = gate.classifier_ids();
            let result = self.set_again(&mut gate, &held).await;
            gate.refreshes += u32::from(result.is_ok());
            (gate, result)
        };
        let due = session.gates.iter().filter(|gate| ids.contains(&gate.id)).cloned();
        let results = join_all(due.map(refresh)).await;
        absorb(session, results)
    }

    pub(super) async fn delete(&self, gates: &[Gate]) {
        join_all(gates.iter().filter_map(|gate| Some(self.link_of(gate)?.delete(gate)))).await;
    }

    async fn make(&self, link: &Link, gate: &mut Gate, is_charged: bool) -> Result<(), Failure> {
        let events =
            is_charged.then(|| EventInfo { servers: self.event_servers(link), bcid: gate.bcid });
        gate.is_legacy = link.prefers_legacy() && gate.setting.fits_legacy();
        let mut result = self.set(link, gate, None, events).await;
        if let Err(Failure::Refused(error)) = result
            && error.wants_legacy_classifier()
            && !gate.is_legacy
            && gate.setting.fits_legacy()
        {
            gate.is_legacy = true;
            result = self.set(link, gate, None, events).await;
            if result.is_ok() {
                link.prefer_legacy();
            }
        }
        // The gate works whether or not its BCID can be learnt.
        if result.is_ok()
            && is_charged
            && link.server.checks_bcid
            && let Ok(info) = link.ask(gate.command(CommandType::INFO)).await
        {
            gate.bcid = info.events.map_or(gate.bcid, |events| events.bcid);
        }
        result
    }

    /// `held` has the ClassifierIDs that the CMTS is thought to hold.
    async fn set_again(&self, gate: &mut Gate, held: &[u16]) -> Result<(), Failure> {
        let link = self.link_of(gate).ok_or(Failure::Unreachable)?;
        if !gate.is_unsure && !link.is_newer_than(gate) {
            match self.set(link, gate, Some(held), None).await {
                Err(Failure::Refused(error)) if error.is_bad_field() || error.is_wrong_party() => {}
                result => return result,
            }
        }
        // A Gate-Set that went unanswered, or that a crash cut off, may have changed them.
        let info = link.inspect(gate).await?;
        let actual: Vec<_> =
            info.classifiers.iter().filter_map(|(action, _)| action.id()).collect();
        self.set(link, gate, Some(&actual), None).await
    }

    async fn set(
        &self,
        link: &Link,
        gate: &mut Gate,
        held: Option<&[u16]>,
        events: Option<EventInfo>,
    ) -> Result<(), Failure> {
        let mut command = gate.set_command(held);
        command.events = events;
        command.opaque = Mark::new(gate, self.vault.is_away(), self.run).0;
        let sent_at_ms = now_ms();
        gate.id = link.ask(command).await?.gate_id.ok_or(Failure::Silent)?;
        (gate.server, gate.set_at_ms, gate.is_unsure) = (link.server.address, sent_at_ms, false);
        Ok(())
    }

    /// An address and port of zero leave the choice to the policy server.
    fn event_servers(&self, link: &Link) -> [SocketAddr; 2] {
        let own = || {
            let listening = self.radius?;
            let address = if listening.ip().is_unspecified() {
                link.local_address()?
            } else {
                listening.ip()
            };
            Some(SocketAddr::new(address.to_canonical(), listening.port()))
        };
        let listed = self.settings().rks.clone().unwrap_or_else(|| own().into_iter().collect());
        let none = match listed.first() {
            Some(SocketAddr::V6(_)) => (Ipv6Addr::UNSPECIFIED, 0).into(),
            _ => (Ipv4Addr::UNSPECIFIED, 0).into(),
        };
        [0, 1].map(|index| listed.get(index).copied().unwrap_or(none))
    }
}

/// Puts gates that have been set again back into their session. Gives those to delete.
fn absorb(session: &mut Session, results: Vec<(Gate, Result<(), Failure>)>) -> Vec<Gate> {
    let mut gone = Vec::new();
    for (mut gate, result) in results {
        match result {
            Ok(()) => {}
            Err(Failure::Refused(error)) if error.is_gate_gone() => gone.push(gate.id),
            Err(_) => gate.is_unsure = true,
        }
        if let Some(held) = session.gates.iter_mut().find(|held| held.id == gate.id) {
            *held = gate;
        }
    }
    let mut surplus = session.lose(&gone, now_ms());
    surplus.retain(|gate| !gone.contains(&gate.id));
    surplus
}
