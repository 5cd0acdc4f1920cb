//! Maps an Initial-Gate-Setting to initial gates, which exist without a session.

use ipnet::IpNet;

use super::profile::InitialGates;
use crate::cops::{self, Classifier, Envelope, GateSpec, Timers};
use crate::direction::{Direction, EachWay};
use crate::filter::Filter;
use crate::gate::{FlowKey, Setting};
use crate::mapping::MAX_CLASSIFIERS;
use crate::policy::Policy;
use crate::rx::Usage;
use crate::sizing;

/// The priority of the first rule, just below a session's classifiers. Each later rule has a
/// priority one lower.
const FIRST_PRIORITY: u8 = 127;

/// The peak rate that stands for no limit, in kbit/s: about the most that DOCSIS can state.
const UNLIMITED_KBPS: u32 = 3_000_000;

impl InitialGates {
    /// The gates that enforce the setting, and the reason if a rule cannot be enforced.
    ///
    /// Permitted traffic gets a best-effort flow in each direction, capped at the bandwidth. The
    /// modem drops denied upstream traffic. Multimedia has no way to drop downstream traffic.
    pub fn gates(&self, subscriber: IpNet, policy: &Policy) -> (Vec<Setting>, Option<String>) {
        let (mut gates, mut shortfall) = (Vec::<Setting>::new(), None);
        for (text, priority) in self.filters.iter().zip((64..=FIRST_PRIORITY).rev()) {
            let mut leave_out = |why: &str| shortfall = Some(format!("the rule {text:?} {why}"));
            let filter: Filter = match text.parse() {
                Ok(filter) => filter,
                Err(error) => {
                    leave_out(&error.to_string());
                    continue;
                }
            };
            let kbps =
                *EachWay { up: self.uplink_kbps, down: self.downlink_kbps }.get(filter.direction);
            let passes = filter.permits && kbps != Some(0);
            if !passes && filter.direction == Direction::Downstream {
                leave_out("would drop packets downstream, which no gate can do");
                continue;
            }
            let is_ipv6 = filter.is_ipv6().unwrap_or(subscriber.addr().is_ipv6());
            let flow = 1 + u32::from(!passes) + 2 * u32::from(is_ipv6);
            let key = FlowKey { component: 0, flow, direction: filter.direction };
            if !gates.iter().any(|gate| gate.key == key) {
                gates.push(initial_gate(key, subscriber, passes.then_some(kbps), policy));
            }
            let mut classifiers = Classifier::of(&filter, subscriber, priority);
            match gates.iter_mut().find(|gate| gate.key == key) {
                Some(gate) if gate.classifiers.len() + classifiers.len() <= MAX_CLASSIFIERS => {
                    gate.classifiers.append(&mut classifiers);
                }
                _ => leave_out("would give a gate more than 64 classifiers"),
            }
        }
        gates.sort_by_key(|gate| gate.key);
        (gates, shortfall)
    }
}

/// `passing` is `None` for a gate that drops packets. Otherwise it holds the optional bandwidth
/// limit.
fn initial_gate(
    key: FlowKey,
    subscriber: IpNet,
    passing: Option<Option<u32>>,
    policy: &Policy,
) -> Setting {
    let peak_rate =
        passing.map_or(0, |kbps| kbps.unwrap_or(UNLIMITED_KBPS).min(UNLIMITED_KBPS) * 125);
    let flow_spec = sizing::controlled_load(0, peak_rate);
    Setting {
        key,
        subscriber: subscriber.addr(),
        application_type: 0,
        spec: GateSpec {
            direction: key.direction,
            dscp: None,
            session_class: policy.ordinary.session_class,
            // The gate never times out, however long it is idle.
            timers: Timers::default(),
        },
        envelope: Envelope::Committed,
        profile: passing
            .map_or(cops::Profile::UpstreamDrop, |_| cops::Profile::FlowSpec(flow_spec)),
        classifiers: Vec::new(),
        flow_spec,
        usage: Usage::Media,
        media_type: None,
        application: None,
        priority: None,
    }
}
