//! Maps a session's service information to the gates that it needs (J.368 clause 7.1).

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use ipnet::IpNet;

use crate::cops::{Classifier, Envelope, GateSpec, Profile};
use crate::diameter::{Fault, Outcome};
use crate::direction::Direction;
use crate::gate::{FlowKey, Setting};
use crate::policy::Policy;
use crate::rx::{Component, Flow, FlowStatus, MediaType, Request, Usage};
use crate::sdp::{self, Media};
use crate::service::{Service, invalid};
use crate::sizing::{self, Demand, Sizing};

/// Higher than the classifiers of an Initial-Gate-Setting, whose priorities count down from 127.
const CLASSIFIER_PRIORITY: u8 = 128;

const MAX_GATES: usize = 64;

/// The maximum number of classifiers in a gate. Multimedia guarantees only four, so the CMTS may
/// refuse fewer than this.
pub(crate) const MAX_CLASSIFIERS: usize = 64;

/// The peak rate of a burst of signalling or RTCP, in bytes a second. It passes an INVITE in 50 ms.
const BURST_RATE: u32 = 32_000;

/// A registered telephone may send no signalling for this long.
const SIGNALLING_T3_S: u16 = 3600;

/// The requirements of one direction of one flow, merged over the session's dialogues.
struct Need<'a> {
    component: &'a Component,
    media_type: Option<MediaType>,
    usage: Usage,
    demand: Demand,
    envelope: Envelope,
    classifiers: Vec<Classifier>,
    priority: Option<u32>,
}

impl Policy {
    /// The gates that a service needs, in order. `has_docsis_profiles` says whether the policy
    /// server takes the profiles that carry a Traffic Priority.
    pub fn gates(
        &self,
        service: &Service,
        has_docsis_profiles: bool,
    ) -> Result<Vec<Setting>, Fault> {
        let subscriber = service.subscriber().ok_or_else(Request::lacks_subscriber)?;
        let mut needs: BTreeMap<FlowKey, Need<'_>> = BTreeMap::new();
        for component in service.dialogues() {
            let context = Context::new(self, service, subscriber, component);
            for flow in &component.flows {
                for direction in Direction::BOTH {
                    let Some(need) = context.need(flow, direction)? else { continue };
                    let key = FlowKey { component: component.number, flow: flow.number, direction };
                    match needs.entry(key) {
                        Entry::Vacant(slot) => _ = slot.insert(need),
                        Entry::Occupied(mut held) => held.get_mut().merge(need),
                    }
                }
            }
        }
        if needs.len() > MAX_GATES {
            return Err(invalid("the session needs more than 64 gates"));
        }
        let setting =
            |(key, need)| self.setting(service, subscriber, key, need, has_docsis_profiles);
        needs.into_iter().map(setting).collect()
    }

    fn setting(
        &self,
        service: &Service,
        subscriber: IpNet,
        key: FlowKey,
        need: Need<'_>,
        has_docsis_profiles: bool,
    ) -> Result<Setting, Fault> {
        let Need { component, media_type, usage, demand, envelope, classifiers, priority } = need;
        let ipv6_count = classifiers.iter().filter(|classifier| classifier.is_ipv6()).count();
        if ![0, classifiers.len()].contains(&ipv6_count) || classifiers.len() > MAX_CLASSIFIERS {
            let why = format!(
                "{key} has filters of both IPv4 and IPv6, or needs more than 64 classifiers"
            );
            return Err(Fault::new(Outcome::FILTER_RESTRICTIONS, why));
        }
        let class = self.class(priority, service.is_emergency());
        let flow_spec = match usage {
            Usage::Media => demand.guaranteed(key.direction),
            _ => sizing::controlled_load(demand.rate(), BURST_RATE),
        };
        let named =
            class.service_classes.get(key.direction).clone().filter(|_| usage == Usage::Media);
        let profile = match (named, class.traffic_priority.filter(|_| has_docsis_profiles)) {
            (Some(name), _) => Profile::ServiceClass(name),
            (None, Some(priority)) => flow_spec.with_priority(key.direction, priority),
            (None, None) => Profile::FlowSpec(flow_spec),
        };
        let mut timers = self.timers;
        if usage == Usage::Signalling && timers.t3 > 0 {
            timers.t3 = timers.t3.max(SIGNALLING_T3_S);
        }
        let application = component.application.clone().or_else(|| service.application.clone());
        let application_type =
            application.as_ref().and_then(|name| self.application_types.get(name));
        Ok(Setting {
            key,
            subscriber: subscriber.addr(),
            application_type: application_type.copied().unwrap_or(0),
            spec: GateSpec {
                direction: key.direction,
                dscp: media_type.and_then(|kind| self.dscp.get(&kind)).copied(),
                session_class: class.session_class,
                timers,
            },
            envelope,
            profile,
            classifiers,
            flow_spec,
            usage,
            media_type,
            application,
            priority,
        })
    }
}

impl Need<'_> {
    /// Merges the needs of another dialogue. While a call is forked, each flow gets the maximum
    /// that any dialogue asks for, and not the sum.
    fn merge(&mut self, mut later: Self) {
        later.demand = later.demand.least_upper_bound(self.demand);
        later.envelope = later.envelope.max(self.envelope);
        later.priority = later.priority.max(self.priority);
        later.classifiers.retain(|classifier| !self.classifiers.contains(classifier));
        later.classifiers.splice(..0, self.classifiers.drain(..));
        *self = later;
    }
}

/// One component of one dialogue, with its SDP read.
struct Context<'a> {
    policy: &'a Policy,
    service: &'a Service,
    subscriber: IpNet,
    component: &'a Component,
    /// Each SDP, with the direction in which it was sent and whether it is the answer.
    sdp: Vec<(Direction, bool, Media)>,
}

impl<'a> Context<'a> {
    fn new(
        policy: &'a Policy,
        service: &'a Service,
        subscriber: IpNet,
        component: &'a Component,
    ) -> Self {
        let sdp = component.codec_data.iter().filter_map(|data| {
            Some((data.travelled, data.is_answer, Media::read(sdp::lines(&data.sdp))?))
        });
        Self { policy, service, subscriber, component, sdp: sdp.collect() }
    }

    /// The needs of one direction of a flow. `None` if that direction has no filter or no
    /// bandwidth.
    fn need(&self, flow: &Flow, direction: Direction) -> Result<Option<Need<'a>>, Fault> {
        let component = self.component;
        let mut classifiers: Vec<Classifier> = Vec::new();
        let filters =
            flow.filters.iter().filter(|filter| filter.direction_for(self.subscriber) == direction);
        for classifier in
            filters.flat_map(|filter| Classifier::of(filter, self.subscriber, CLASSIFIER_PRIORITY))
        {
            if !classifiers.contains(&classifier) {
                classifiers.push(classifier);
            }
        }
        let Some(is_ipv6) = classifiers.first().map(Classifier::is_ipv6) else { return Ok(None) };

        let usage = flow.usage.unwrap_or(Usage::Media);
        let own_bps = *flow.bandwidth_bps.get(direction);
        let requested_bps = own_bps.or(*component.bandwidth_bps.get(direction));
        let steady = |bps: u32| Demand::Variable { rate: bps.div_ceil(8), bytes: 0 };
        let demand = match usage {
            Usage::Media => {
                self.media_demand(direction, requested_bps, is_ipv6).ok_or_else(|| {
                    invalid(format!(
                        "component {} has neither a well-known codec nor a bandwidth",
                        component.number
                    ))
                })?
            }
            Usage::Rtcp => steady(own_bps.unwrap_or_else(|| self.rtcp_bps(direction, is_ipv6))),
            Usage::Signalling => {
                steady(requested_bps.filter(|bps| *bps > 0).unwrap_or(self.policy.signalling_bps))
            }
        };
        // RTCP continues while the media are on hold (TS 29.214 clause 4.4.3).
        let status = flow.status.or(component.status).unwrap_or(FlowStatus::Enabled);
        let is_enabled = usage == Usage::Rtcp || status.enables(direction);
        let from_sdp = self.sdp.first().map(|(.., media)| MediaType::from_sdp(&media.kind));
        Ok((demand.rate() > 0).then_some(Need {
            component,
            media_type: match usage {
                Usage::Signalling => Some(MediaType::Control),
                _ => component.media_type.or(from_sdp),
            },
            usage,
            demand,
            envelope: if is_enabled { Envelope::Committed } else { Envelope::Reserved },
            classifiers,
            priority: flow.priority.or(component.priority).or(self.service.priority),
        }))
    }

    fn media_demand(
        &self,
        direction: Direction,
        requested_bps: Option<u32>,
        is_ipv6: bool,
    ) -> Option<Demand> {
        let receivers = self.sdp.iter().find(|(travelled, ..)| *travelled != direction);
        let answer = self.sdp.iter().find(|(_, is_answer, _)| *is_answer);
        let Service { is_forked, was_enabled, .. } = *self.service;
        let sizing = Sizing {
            media: receivers.or(self.sdp.first()).map(|(.., media)| media),
            answer: answer.map(|(.., media)| media),
            requested_bps,
            codecs: &self.policy.codecs,
            is_ipv6,
            is_wrapped_in_stun: is_forked && was_enabled && direction == Direction::Downstream,
        };
        sizing.demand()
    }

    /// The RTCP bandwidth: the sum of RS and RR. If either is missing, at least 5% of the media
    /// bandwidth (TS 29.213 clause 6.3).
    fn rtcp_bps(&self, direction: Direction, is_ipv6: bool) -> u32 {
        let stated =
            |start| self.sdp.iter().rev().find_map(|(.., media)| media.number::<u32>(start));
        let senders = self.component.rs_bps.or_else(|| stated("b=RS:"));
        let receivers = self.component.rr_bps.or_else(|| stated("b=RR:"));
        if let Some((senders, receivers)) = senders.zip(receivers) {
            return senders.saturating_add(receivers);
        }
        let media =
            self.media_demand(direction, *self.component.bandwidth_bps.get(direction), is_ipv6);
        let share =
            media.map_or(self.policy.signalling_bps, |demand| demand.rate().saturating_mul(8) / 20);
        senders.or(receivers).unwrap_or(0).max(share)
    }
}
