//! Sets, checks and deletes a session's gates at the CMTS, and rolls back a change that has partly
//! failed (J.368 clause 6.2.2).

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use em_codec::Bcid;
use futures_util::future::{join, join_all};
use pam::cops::{CommandType, EventInfo, GateState};
use pam::diameter::{Fault, Outcome};
use pam::{Gate, Plan, Policy, Session, Setting};

use crate::cops::{CommandError, GateTag, Link, PolicyServers};
use crate::sessions::SessionStore;
use crate::settings::Settings;
use crate::util::now_ms;

pub(crate) struct GateControl {
    pub settings: Settings,
    pub policy_servers: Arc<PolicyServers>,
    /// Used only for gate tags, which hold the run ID and whether the database was available.
    pub sessions: Arc<SessionStore>,
    /// Where this instance receives event messages.
    pub radius_address: Option<SocketAddr>,
}

/// The results of a plan's Gate-Sets.
pub(crate) struct PlanResults {
    created: Vec<(Gate, SetResult)>,
    /// Each gate before and after the change.
    modified: Vec<(Gate, Gate, SetResult)>,
}

type SetResult = Result<(), CommandError>;

impl GateControl {
    /// Sends all of a plan's Gate-Sets concurrently. The plan's deletions are left to the caller.
    pub async fn apply(&self, link: &Link, session: &Session, plan: &Plan) -> PlanResults {
        let create = async |setting: &Setting| {
            let manager_tag = self.settings.fixed.manager_tag;
            let mut gate =
                setting.clone().into_gate(link.server.address, manager_tag, session.bcid);
            let result = self.create(link, &mut gate, session.client.is_some()).await;
            (gate, result)
        };
        let modify = async |(old, setting): &(Gate, Setting)| {
            let mut new = old.clone();
            new.setting = setting.clone();
            let result = self.modify(&mut new, &old.classifier_ids()).await;
            (old.clone(), new, result)
        };
        let creations = join_all(plan.create.iter().map(create));
        let (created, modified) = join(creations, join_all(plan.modify.iter().map(modify))).await;
        PlanResults { created, modified }
    }

    /// Deletes the gates that were created and restores those that were modified. Records in
    /// `session` each gate that turns out to be lost, or whose state is now uncertain.
    pub async fn roll_back(&self, results: PlanResults, session: &mut Session) {
        let created = results.created.into_iter().filter(|(_, result)| result.is_ok());
        let created: Vec<_> = created.map(|(gate, _)| gate).collect();
        let restore = async |(mut old, new, result): (Gate, Gate, SetResult)| {
            let restored = match result {
                Ok(()) => self.modify(&mut old, &new.classifier_ids()).await,
                // A second timeout would make the answer to the AAR too late.
                Err(CommandError::Unanswered) => result,
                Err(error) if error.is_gate_gone() => result,
                Err(_) => Ok(()),
            };
            (old, restored)
        };
        let restorations = join_all(results.modified.into_iter().map(restore));
        let ((), restored) = join(self.delete(&created), restorations).await;
        let to_delete = record_results(session, restored);
        self.delete(&to_delete).await;
    }

    /// Sets the given gates again without change, which restarts their timers. Returns the gates
    /// that must now be deleted.
    pub async fn refresh(&self, session: &mut Session, gate_ids: &[u32]) -> Vec<Gate> {
        let refresh = async |mut gate: Gate| {
            let classifier_ids = gate.classifier_ids();
            let result = self.modify(&mut gate, &classifier_ids).await;
            gate.refreshes += u32::from(result.is_ok());
            (gate, result)
        };
        let due = session.gates.iter().filter(|gate| gate_ids.contains(&gate.id)).cloned();
        let results = join_all(due.map(refresh)).await;
        record_results(session, results)
    }

    /// Reads each of a session's gates from the CMTS, and updates the session. Returns the gates
    /// that must now be deleted.
    pub async fn verify(&self, session: &mut Session, policy: &Policy) -> Vec<Gate> {
        let read_state = async |gate: &mut Gate| {
            let link = self.policy_servers.for_gate(gate)?;
            let info = match link.gate_info(gate).await {
                Ok(info) => info,
                Err(error) if error.is_gate_gone() => return Some((gate.id, GateState::CLOSED, 0)),
                Err(_) => {
                    gate.is_unsure = true;
                    return None;
                }
            };
            gate.is_unsure |= GateTag(info.opaque).has_other_setting_than(gate);
            gate.server = link.server.address;
            Some((gate.id, info.state?.0, info.usage_kb.unwrap_or(0)))
        };
        let states = join_all(session.gates.iter_mut().map(read_state)).await.into_iter().flatten();
        states
            .flat_map(|(id, state, usage_kb)| {
                session.observe(id, state, usage_kb, policy, now_ms())
            })
            .collect()
    }

    /// Whether another instance has changed the gates since this copy of their session was made.
    pub async fn were_changed_elsewhere(&self, session: &Session) -> bool {
        let was_changed = async |gate: &Gate| {
            let info = self.policy_servers.for_gate(gate)?.gate_info(gate).await.ok()?;
            let tag = GateTag(info.opaque);
            Some(tag.has_other_setting_than(gate) && !tag.is_from_run(self.sessions.run_id))
        };
        join_all(session.gates.iter().map(was_changed)).await.contains(&Some(true))
    }

    pub async fn delete(&self, gates: &[Gate]) {
        let delete = |gate| Some(self.policy_servers.for_gate(gate)?.delete(gate));
        join_all(gates.iter().filter_map(delete)).await;
    }

    /// Creates a gate, and falls back to legacy classifiers if the CMTS requires them.
    async fn create(&self, link: &Link, gate: &mut Gate, is_charged: bool) -> SetResult {
        let events =
            is_charged.then(|| EventInfo { servers: self.event_servers(link), bcid: gate.bcid });
        gate.is_legacy = link.prefers_legacy_classifiers() && gate.setting.fits_legacy();
        let mut result = self.send_gate_set(link, gate, None, events).await;
        if let Err(CommandError::Refused(error)) = result
            && error.wants_legacy_classifier()
            && !gate.is_legacy
            && gate.setting.fits_legacy()
        {
            gate.is_legacy = true;
            result = self.send_gate_set(link, gate, None, events).await;
            if result.is_ok() {
                link.prefer_legacy_classifiers();
            }
        }
        // A failed Gate-Info is ignored, because the gate works even if its BCID cannot be read.
        if result.is_ok()
            && is_charged
            && link.server.checks_bcid
            && let Ok(info) = link.request(gate.command(CommandType::INFO)).await
        {
            gate.bcid = info.events.map_or(gate.bcid, |events| events.bcid);
        }
        result
    }

    /// Sets an existing gate. `classifier_ids` are the classifiers that the CMTS should have now.
    async fn modify(&self, gate: &mut Gate, classifier_ids: &[u16]) -> SetResult {
        let link = self.policy_servers.for_gate(gate).ok_or(CommandError::NotConnected)?;
        if !gate.is_unsure && !link.is_newer_than(gate) {
            match self.send_gate_set(link, gate, Some(classifier_ids), None).await {
                Err(CommandError::Refused(error))
                    if error.is_bad_field() || error.is_wrong_party() => {}
                result => return result,
            }
        }
        // A Gate-Set that was unanswered, or interrupted by a crash, may have changed the
        // classifiers.
        let info = link.gate_info(gate).await?;
        let actual: Vec<_> =
            info.classifiers.iter().filter_map(|(action, _)| action.id()).collect();
        self.send_gate_set(link, gate, Some(&actual), None).await
    }

    /// `classifier_ids` is `None` for a new gate.
    async fn send_gate_set(
        &self,
        link: &Link,
        gate: &mut Gate,
        classifier_ids: Option<&[u16]>,
        events: Option<EventInfo>,
    ) -> SetResult {
        let mut command = gate.set_command(classifier_ids);
        command.events = events;
        command.opaque = GateTag::new(gate, self.sessions.is_unavailable(), self.sessions.run_id).0;
        let sent_at_ms = now_ms();
        gate.id = link.request(command).await?.gate_id.ok_or(CommandError::Unanswered)?;
        (gate.server, gate.set_at_ms, gate.is_unsure) = (link.server.address, sent_at_ms, false);
        Ok(())
    }

    /// The primary and secondary RKS for a gate's event messages. An address and port of zero leave
    /// the choice to the policy server.
    fn event_servers(&self, link: &Link) -> [SocketAddr; 2] {
        let own = || {
            let listening = self.radius_address?;
            let address = if listening.ip().is_unspecified() {
                link.local_address()?
            } else {
                listening.ip()
            };
            Some(SocketAddr::new(address.to_canonical(), listening.port()))
        };
        let listed =
            self.settings.current().rks.clone().unwrap_or_else(|| own().into_iter().collect());
        let unspecified = match listed.first() {
            Some(SocketAddr::V6(_)) => (Ipv6Addr::UNSPECIFIED, 0).into(),
            _ => (Ipv4Addr::UNSPECIFIED, 0).into(),
        };
        [0, 1].map(|index| listed.get(index).copied().unwrap_or(unspecified))
    }
}

impl PlanResults {
    /// The error to answer with, if any Gate-Set failed. A refusal is reported in preference to a
    /// timeout, because it is more informative.
    pub fn fault(&self) -> Option<Fault> {
        let errors = self.results().filter_map(|(gate, result)| Some((gate, result.err()?)));
        let (gate, error) =
            errors.min_by_key(|(_, error)| !matches!(error, CommandError::Refused(_)))?;
        let outcome = match error {
            CommandError::Refused(_) => Outcome::REQUESTED_SERVICE_NOT_AUTHORIZED,
            _ => Outcome::UNABLE_TO_COMPLY,
        };
        let why = format!("{}: the policy server {} {error}", gate.setting.key, gate.server);
        Some(Fault::new(outcome, why))
    }

    /// The created and modified gates, as they are if every Gate-Set succeeded.
    pub fn gates(&self) -> impl Iterator<Item = &Gate> {
        self.results().map(|(gate, _)| gate)
    }

    /// The BCIDs for which event messages may now arrive. These include the BCIDs of refused gates,
    /// because a policy server also reports a denial.
    pub fn bcids(&self) -> impl Iterator<Item = Bcid> {
        let sent =
            self.created.iter().filter(|(_, result)| *result != Err(CommandError::NotConnected));
        sent.map(|(gate, _)| gate.bcid)
    }

    fn results(&self) -> impl Iterator<Item = (&Gate, SetResult)> {
        let created = self.created.iter().map(|(gate, result)| (gate, *result));
        created.chain(self.modified.iter().map(|(_, gate, result)| (gate, *result)))
    }
}

/// Updates a session with the results of setting its existing gates. Returns the gates that must
/// now be deleted.
fn record_results(session: &mut Session, results: Vec<(Gate, SetResult)>) -> Vec<Gate> {
    let mut gone = Vec::new();
    for (mut gate, result) in results {
        match result {
            Ok(()) => {}
            Err(error) if error.is_gate_gone() => gone.push(gate.id),
            Err(_) => gate.is_unsure = true,
        }
        if let Some(existing) = session.gates.iter_mut().find(|existing| existing.id == gate.id) {
            *existing = gate;
        }
    }
    let mut to_delete = session.lose(&gone, now_ms());
    to_delete.retain(|gate| !gone.contains(&gate.id));
    to_delete
}
