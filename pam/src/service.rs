//! The service information that a session accumulates from its AARs (TS 29.214 clauses 5.3.16,
//! 5.3.18 and A.3).

use std::net::{IpAddr, Ipv4Addr};

use ipnet::{IpNet, Ipv6Net};
use serde::{Deserialize, Serialize};

use crate::diameter::{Fault, Outcome};
use crate::rx::{self, Component, Flow, FlowStatus, Request};
use crate::sdp;

/// The maximum number of media components in a session, and of flows in a component.
const MAX_COMPONENTS: usize = sdp::MAX_MEDIA;

/// The maximum number of components that the dialogues of a forked call may hold between them.
const MAX_FORKS: usize = 32;

/// The service information of one session.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Service {
    address: Option<Ipv4Addr>,
    prefix: Option<Ipv6Net>,
    pub(crate) application: Option<String>,
    icid: Option<String>,
    pub(crate) priority: Option<u32>,
    service_urn: Option<String>,
    pub(crate) actions: Vec<u32>,
    components: Vec<Component>,
    /// The components of earlier dialogues of a forked call. Any of those dialogues may still be
    /// answered.
    forks: Vec<Component>,
    pub(crate) is_forked: bool,
    /// Whether any AAR has let media pass.
    pub(crate) was_enabled: bool,
}

impl Service {
    /// Returns the service information with one more AAR applied.
    pub fn updated(&self, request: &Request) -> Result<Self, Fault> {
        let mut next = self.clone();
        if request.address.is_some() || request.prefix.is_some() {
            (next.address, next.prefix) = (request.address, request.prefix);
        }
        keep_unless_given(&mut next.application, &request.application);
        keep_unless_given(&mut next.icid, &request.icid);
        keep_unless_given(&mut next.priority, &request.priority);
        keep_unless_given(&mut next.service_urn, &request.service_urn);
        if !request.actions.is_empty() {
            next.actions.clone_from(&request.actions);
        }

        next.is_forked = request.is_forked;
        if request.is_forked {
            let unseen = self.components.iter().filter(|component| !self.forks.contains(component));
            next.forks.extend(unseen.cloned());
        } else if self.is_forked {
            // The AAR describes the answered dialogue completely, so any component that it omits
            // belonged to another dialogue.
            next.forks.clear();
            let is_named =
                |held: &Component| request.components.iter().any(|new| new.number == held.number);
            next.components.retain(|held| request.components.is_empty() || is_named(held));
        }
        for update in &request.components {
            entry(&mut next.components, update.number, |held| &mut held.number)?.update(update)?;
        }
        next.components.retain(|component| component.status != Some(FlowStatus::Removed));
        if next.forks.len() > MAX_FORKS {
            return Err(invalid("the call has forked more than 32 ways"));
        }
        next.was_enabled |= next.components.iter().any(|component| {
            let status = |flow: &Flow| flow.status.or(component.status);
            let mut media =
                component.flows.iter().filter(|flow| flow.usage != Some(rx::Usage::Rtcp));
            media.any(|flow| status(flow) != Some(FlowStatus::Disabled))
        });
        Ok(next)
    }

    /// The subscriber's address (J.368 clause 7.1.4). If the session has both an IPv4 and an IPv6
    /// address, the family of the filters decides.
    pub fn subscriber(&self) -> Option<IpNet> {
        let mut filters =
            self.dialogues().flat_map(|component| &component.flows).flat_map(|flow| &flow.filters);
        let (ipv4, ipv6) =
            (self.address.map(|address| IpAddr::V4(address).into()), self.prefix.map(IpNet::V6));
        if filters.find_map(|filter| filter.is_ipv6()) == Some(true) {
            ipv6.or(ipv4)
        } else {
            ipv4.or(ipv6)
        }
    }

    /// The AF-Charging-Identifier.
    pub fn icid(&self) -> Option<&str> {
        self.icid.as_deref()
    }

    /// The highest Reservation-Priority of any flow, or else the session's own.
    pub fn highest_priority(&self) -> Option<u32> {
        let each_flow = self.dialogues().flat_map(|component| {
            component
                .flows
                .iter()
                .map(|flow| flow.priority.or(component.priority).or(self.priority))
        });
        each_flow.max().unwrap_or(self.priority)
    }

    /// Whether the Service-URN is that of an emergency call.
    pub fn is_emergency(&self) -> bool {
        self.service_urn.as_deref().is_some_and(rx::is_emergency)
    }

    /// Every component of every dialogue that may be answered, the latest last.
    pub(crate) fn dialogues(&self) -> impl Iterator<Item = &Component> {
        self.forks.iter().chain(&self.components)
    }
}

impl Component {
    fn update(&mut self, new: &Self) -> Result<(), Fault> {
        keep_unless_given(&mut self.application, &new.application);
        keep_unless_given(&mut self.media_type, &new.media_type);
        keep_unless_given(&mut self.rs_bps, &new.rs_bps);
        keep_unless_given(&mut self.rr_bps, &new.rr_bps);

        // A new value in the component overrides an older value in its flows.
        macro_rules! cascade {
            ($($($field:ident).+),*) => {$(
                if new.$($field).+.is_some() {
                    self.$($field).+ = new.$($field).+;
                    self.flows.iter_mut().for_each(|flow| flow.$($field).+ = None);
                }
            )*};
        }
        cascade!(status, priority, bandwidth_bps.up, bandwidth_bps.down);
        for update in &new.flows {
            entry(&mut self.flows, update.number, |held| &mut held.number)?.update(update);
        }
        self.flows.retain(|flow| flow.status != Some(FlowStatus::Removed));

        // A new offer starts a new exchange, to which the old answer does not apply.
        if new.codec_data.iter().any(|data| !data.is_answer) {
            self.codec_data.clear();
        }
        for data in &new.codec_data {
            self.codec_data.retain(|held| held.travelled != data.travelled);
            self.codec_data.push(data.clone());
        }
        Ok(())
    }
}

impl Flow {
    fn update(&mut self, new: &Self) {
        if !new.filters.is_empty() {
            self.filters.clone_from(&new.filters);
        }
        keep_unless_given(&mut self.status, &new.status);
        keep_unless_given(&mut self.usage, &new.usage);
        keep_unless_given(&mut self.priority, &new.priority);
        keep_unless_given(&mut self.bandwidth_bps.up, &new.bandwidth_bps.up);
        keep_unless_given(&mut self.bandwidth_bps.down, &new.bandwidth_bps.down);
    }
}

fn keep_unless_given<T: Clone>(held: &mut Option<T>, given: &Option<T>) {
    if given.is_some() {
        held.clone_from(given);
    }
}

/// The item with this number, added if there is none.
fn entry<T: Default>(
    items: &mut Vec<T>,
    number: u32,
    number_of: fn(&mut T) -> &mut u32,
) -> Result<&mut T, Fault> {
    let index = items.iter_mut().position(|item| *number_of(item) == number).unwrap_or(items.len());
    if index == items.len() && index < MAX_COMPONENTS {
        items.push(T::default());
    }
    let item = items.get_mut(index);
    let item = item.ok_or_else(|| {
        invalid("a session may have at most 16 components, each with at most 16 flows")
    })?;
    *number_of(item) = number;
    Ok(item)
}

pub(crate) fn invalid(why: impl Into<String>) -> Fault {
    Fault::new(Outcome::INVALID_SERVICE_INFORMATION, why)
}
