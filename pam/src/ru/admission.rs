//! Admission control: checks a subscriber's sessions against the limits of the subscription.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::profile::{Profile, QosProfile};
use crate::diameter::{Builder, Code, Fault, Outcome};
use crate::direction::{Direction, EachWay};
use crate::gate::Setting;
use crate::rx::{self, Component, Usage};

/// Signalling up to this many bytes a second is exempt from all limits, because a telephone that
/// cannot register cannot make an emergency call.
const FREE_SIGNALLING_RATE: u32 = 8000;

fn is_small_signalling(gate: &Setting) -> bool {
    gate.usage == Usage::Signalling && gate.flow_spec.rate <= FREE_SIGNALLING_RATE
}

impl Profile {
    /// Checks whether a session may change its gates from `held` to `wanted`. `others` are the
    /// gates of the subscriber's other sessions. A session may keep what it holds, even if the
    /// profile has since been reduced (clause 7.2.2.3).
    pub fn admit(
        &self,
        wanted: &[Setting],
        held: &[Setting],
        others: &[Setting],
    ) -> Result<(), Fault> {
        let Some(why) =
            wanted.iter().find_map(|gate| self.refusal_reason(gate, wanted, held, others))
        else {
            return Ok(());
        };
        let fault = Fault::new(Outcome::REQUESTED_SERVICE_NOT_AUTHORIZED, why);
        Err(fault.with(Code::ACCEPTABLE_SERVICE_INFO, &self.acceptable(wanted, held, others)))
    }

    fn refusal_reason(
        &self,
        gate: &Setting,
        wanted: &[Setting],
        held: &[Setting],
        others: &[Setting],
    ) -> Option<String> {
        let before =
            held.iter().find(|old| old.key == gate.key && old.media_type == gate.media_type);
        let Some(limit) = self.limit_of(gate) else {
            let is_kept = before.is_some_and(|old| old.covers(gate));
            return (!self.is_free(gate) && !is_kept).then(|| {
                format!("the subscription does not cover the medium or application of {}", gate.key)
            });
        };
        let allowed = limit
            .max_priority
            .map(|most| most.max(before.and_then(|old| old.priority).unwrap_or(0)));
        if let Some(most) = allowed.filter(|most| gate.priority > Some(*most)) {
            return Some(format!("the subscription allows Reservation-Priority up to {most}"));
        }
        let direction = gate.key.direction;
        let room_bps = self.room_bps(limit, direction, held, others)?;
        let asked_bps = self.sum_bps(limit, direction, wanted);
        (asked_bps > room_bps).then(|| {
            format!(
                "the subscription leaves {room_bps} bit/s {}, and the session needs {asked_bps}",
                direction.as_str()
            )
        })
    }

    /// The most specific QoS profile that covers a gate. Of equally specific profiles, the first is
    /// chosen.
    fn limit_of(&self, gate: &Setting) -> Option<&QosProfile> {
        fn allows<T: PartialEq>(listed: &[T], value: Option<&T>) -> bool {
            listed.is_empty() || value.is_some_and(|value| listed.contains(value))
        }
        let covering = self.qos_profiles.iter().filter(|limit| {
            !is_small_signalling(gate)
                && allows(&limit.applications, gate.application.as_ref())
                && allows(&limit.media_types, gate.media_type.as_ref())
        });
        covering.min_by_key(|limit| {
            Reverse((!limit.applications.is_empty(), !limit.media_types.is_empty()))
        })
    }

    /// Whether a gate that no limit covers is allowed.
    fn is_free(&self, gate: &Setting) -> bool {
        self.qos_profiles.is_empty() || is_small_signalling(gate)
    }

    /// The bandwidth that this session may use under a limit. `None` if the bandwidth is unlimited.
    fn room_bps(
        &self,
        limit: &QosProfile,
        direction: Direction,
        held: &[Setting],
        others: &[Setting],
    ) -> Option<u64> {
        let kbps = *EachWay { up: limit.uplink_kbps, down: limit.downlink_kbps }.get(direction);
        let left = (u64::from(kbps?) * 1000).saturating_sub(self.sum_bps(limit, direction, others));
        Some(left.max(self.sum_bps(limit, direction, held)))
    }

    fn sum_bps(&self, limit: &QosProfile, direction: Direction, gates: &[Setting]) -> u64 {
        let is_under = |gate: &&Setting| {
            gate.key.direction == direction
                && self.limit_of(gate).is_some_and(|own| std::ptr::eq(own, limit))
        };
        gates.iter().filter(is_under).map(|gate| u64::from(gate.flow_spec.rate) * 8).sum()
    }

    /// Builds Acceptable-Service-Info: the bandwidth available to each component, and the smallest
    /// of those values for the session as a whole.
    fn acceptable(&self, wanted: &[Setting], held: &[Setting], others: &[Setting]) -> Builder {
        let mut components = BTreeMap::new();
        for gate in wanted {
            let limit = self.limit_of(gate);
            let room = |direction| match limit {
                Some(limit) => self
                    .room_bps(limit, direction, held, others)
                    .map(|bps| bps.min(u32::MAX.into()) as u32),
                None => (!self.is_free(gate)).then_some(0),
            };
            components.entry(gate.key.component).or_insert_with(|| Component {
                number: gate.key.component,
                bandwidth_bps: EachWay::from_fn(room),
                priority: limit.and_then(|limit| limit.max_priority),
                ..Component::default()
            });
        }
        let mut out = Builder::default();
        for component in components.values() {
            out.group(Code::MEDIA_COMPONENT_DESCRIPTION, |out| component.write(out));
        }
        let least = |direction| {
            components.values().filter_map(|each| *each.bandwidth_bps.get(direction)).min()
        };
        rx::write_bandwidth(EachWay::from_fn(least), &mut out);
        out
    }
}
