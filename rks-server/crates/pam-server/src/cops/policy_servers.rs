//! Chooses the policy server for a subscriber or a gate.

use std::cmp::Reverse;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use config::Pam;
use config::metrics::Metrics;
use pam::diameter::{Fault, Outcome};
use pam::{Gate, Session};

use super::link::Link;

/// A link for each `[[pam.policy_server]]`, in the order of the configuration.
pub(crate) struct PolicyServers(Vec<Arc<Link>>);

impl PolicyServers {
    pub fn new(settings: &Pam, metrics: &Metrics) -> Self {
        let link = |server| Arc::new(Link::new(server, settings, metrics));
        Self(settings.policy_servers.iter().map(link).collect())
    }

    pub fn links(&self) -> impl Iterator<Item = &Arc<Link>> {
        self.0.iter()
    }

    pub fn at(&self, address: SocketAddr) -> Option<&Link> {
        self.links().map(Arc::as_ref).find(|link| link.server.address == address)
    }

    /// The policy server that has the session's gates for this subscriber, or that should get them.
    pub fn for_session(&self, session: &Session, subscriber: IpAddr) -> Result<&Link, Fault> {
        let gate = session.gates.iter().find(|gate| gate.setting.subscriber == subscriber);
        let current = gate.and_then(|gate| self.at(gate.server));
        current.or_else(|| self.for_subscriber(subscriber)).ok_or_else(|| {
            let why = format!("no [[pam.policy_server]] serves {subscriber}");
            Fault::new(Outcome::IP_CAN_SESSION_NOT_AVAILABLE, why)
        })
    }

    /// The policy server through which the gate was set. If that server is no longer configured, it
    /// may only have changed its address, so the subscriber's policy server is used.
    pub fn for_gate(&self, gate: &Gate) -> Option<&Link> {
        self.at(gate.server).or_else(|| self.for_subscriber(gate.setting.subscriber))
    }

    /// The policy server with the longest matching prefix. In a tie, the first connected one wins.
    fn for_subscriber(&self, subscriber: IpAddr) -> Option<&Link> {
        let matching = self.links().filter_map(|link| {
            let ranges = link.server.subscribers.iter().filter(|range| range.contains(&subscriber));
            Some((link, ranges.map(|range| range.prefix_len()).max()?))
        });
        let best = matching.min_by_key(|(link, length)| (Reverse(*length), !link.is_connected()));
        best.map(|(link, _)| link.as_ref())
    }
}
