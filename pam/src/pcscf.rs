//! The P-CSCF's side of Rx: from an SDP offer and answer to AARs (J.368 clause 6.1), and from a
//! SIP request to its priority (SCTE 173-4 clauses 7 and 8.4).

use std::net::{IpAddr, SocketAddr};

use crate::direction::{Direction, EachWay};
use crate::filter::{End, Filter};
use crate::rx::{self, CodecData, Component, Flow, FlowStatus, MediaType, Request, Usage};
use crate::sdp::{Candidate, Description, Media};

const TCP: u8 = 6;
const UDP: u8 = 17;

/// One offer and its answer, as the P-CSCF of one of the two parties sees them.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Exchange {
    /// The offer.
    pub offer: Description,
    /// The answer, once there is one.
    pub answer: Option<Description>,
    /// Whether the subscriber made the offer, rather than the answer.
    pub is_subscribers_offer: bool,
    /// The subscriber's address, for an offer that comes before the subscriber has sent any SDP.
    pub registered_address: Option<IpAddr>,
    /// The relay that the subscriber sends to, if there is a relay and its address is known.
    pub relay: Option<SocketAddr>,
}

impl Exchange {
    /// An offer that the subscriber has made.
    pub fn new(offer: Description) -> Self {
        Self {
            offer,
            answer: None,
            is_subscribers_offer: true,
            registered_address: None,
            relay: None,
        }
    }

    /// The address by which the network knows the subscriber (clause 6.1.2).
    pub fn subscriber(&self) -> Option<IpAddr> {
        let own = if self.is_subscribers_offer { Some(&self.offer) } else { self.answer.as_ref() };
        let media = || own.into_iter().flat_map(|own| &own.media).filter(|media| media.port != 0);
        let of_kind =
            |kind| media().flat_map(Media::candidates).filter(move |found| found.kind == kind);
        let reflexive = of_kind("srflx").map(|found| found.address.ip());
        let behind_relay = of_kind("relay").filter_map(|found| Some(found.related?.ip()));
        let direct =
            media().filter(|media| related_to_relay(media, 1).is_none()).filter_map(Media::address);
        (reflexive.chain(behind_relay).chain(direct))
            .chain(self.registered_address)
            .find(|address| !address.is_unspecified())
    }

    /// The AAR for the offer. It reserves bandwidth, so that a telephone rings only if the call can
    /// be carried (clause 6.1.1).
    pub fn reserve(&self) -> Request {
        self.request(None)
    }

    /// The AAR for the answer. It commits the gates, and narrows the filters and the bandwidth.
    pub fn commit(&self) -> Option<Request> {
        Some(self.request(Some(self.answer.as_ref()?)))
    }

    fn request(&self, answer: Option<&Description>) -> Request {
        let mut request = Request {
            actions: vec![rx::LOSS_OF_BEARER, rx::RELEASE_OF_BEARER],
            ..Request::default()
        };
        self.subscriber().into_iter().for_each(|address| request.set_subscriber(address));
        for (index, offered) in self.offer.media.iter().enumerate() {
            let answered = answer.and_then(|answer| answer.media.get(index));
            let number = index as u32 + 1;
            let is_refused = offered.port == 0
                || answer.is_some() && answered.is_none_or(|media| media.port == 0);
            request.components.push(if is_refused {
                Component { number, status: Some(FlowStatus::Removed), ..Component::default() }
            } else {
                Component { number, ..self.component(offered, answered) }
            });
        }
        request
    }

    /// TS 29.213 clause 6.2.
    fn component(&self, offered: &Media, answered: Option<&Media>) -> Component {
        let (own, far) = if self.is_subscribers_offer {
            (Some(offered), answered)
        } else {
            (answered, Some(offered))
        };
        let stated = |start| {
            answered.and_then(|media| media.number(start)).or_else(|| offered.number(start))
        };
        let (rs_bps, rr_bps) = (stated("b=RS:"), stated("b=RR:"));
        let can_take = |media: Option<&Media>| {
            let kbps =
                media.and_then(|media| media.number::<u32>("b=AS:")).or_else(|| stated("b=AS:"));
            kbps.map(|kbps| kbps.saturating_mul(1000))
        };

        let mut flows = vec![Flow {
            number: 1,
            filters: self.filters(offered, own, far, 1),
            ..Flow::default()
        }];
        // An RTCP flow is always enabled, so adding it before the answer would commit a gate for a
        // call that may never be answered.
        let has_own_port =
            answered.is_some_and(|media| !media.values("a=").any(|name| name == "rtcp-mux"));
        if offered.is_rtp() && has_own_port && (rs_bps, rr_bps) != (Some(0), Some(0)) {
            let filters = self.filters(offered, own, far, 2);
            flows.push(Flow { number: 2, filters, usage: Some(Usage::Rtcp), ..Flow::default() });
        }
        let sides = [
            (Direction::Upstream, own, !self.is_subscribers_offer),
            (Direction::Downstream, far, self.is_subscribers_offer),
        ];
        let mut codec_data: Vec<_> = (sides.into_iter())
            .filter_map(|(travelled, media, is_answer)| {
                Some(CodecData { travelled, is_answer, sdp: media?.as_codec_data() })
            })
            .collect();
        codec_data.sort_by_key(|data| data.is_answer);
        Component {
            flows,
            media_type: Some(MediaType::from_sdp(&offered.kind)),
            bandwidth_bps: EachWay { up: can_take(far), down: can_take(own) },
            status: Some(own.zip(far).map_or(FlowStatus::Disabled, |(own, far)| status(own, far))),
            rs_bps,
            rr_bps,
            codec_data,
            ..Component::default()
        }
    }

    /// The uplink and downlink filters of an ICE component: 1 for the media, or 2 for RTCP.
    fn filters(
        &self,
        offered: &Media,
        own: Option<&Media>,
        far: Option<&Media>,
        component: u8,
    ) -> Vec<Filter> {
        let whole = |socket: Option<SocketAddr>| {
            End::new(socket.map(|at| at.ip()), socket.map(|at| at.port()))
        };
        // Nothing in SDP says which port a party sends from (TS 29.214 clause A.1).
        let host = |socket: Option<SocketAddr>| End::new(socket.map(|at| at.ip()), None);
        // An SDP may have zeros in place of the subscriber's address or port.
        let subscriber = |socket: Option<SocketAddr>| {
            let address = socket.map(|at| at.ip()).filter(|address| !address.is_unspecified());
            (
                address.or_else(|| self.subscriber()),
                socket.map(|at| at.port()).filter(|port| *port != 0),
            )
        };
        let (up, down) = match own.and_then(|own| related_to_relay(own, component)) {
            // Clause 6.1.3: the cable carries the packets between the subscriber and the relay.
            Some(related) => {
                let (address, port) = subscriber(Some(related));
                let near = End::new(address, port);
                ((near.clone(), whole(self.relay)), (whole(self.relay), near))
            }
            None => {
                let near =
                    own.and_then(|own| Some(outside_nat(own, receiving_at(own, component)?)));
                let far = far.and_then(|far| receiving_at(far, component));
                let (address, port) = subscriber(near);
                ((End::new(address, None), whole(far)), (host(far), End::new(address, port)))
            }
        };
        let protocol = Some(if offered.is_tcp() { TCP } else { UDP });
        vec![
            Filter::new(Direction::Upstream, protocol, up.0, up.1),
            Filter::new(Direction::Downstream, protocol, down.0, down.1),
        ]
    }
}

fn status(own: &Media, far: &Media) -> FlowStatus {
    let ((sends, receives), (far_sends, far_receives)) =
        (own.sends_and_receives(), far.sends_and_receives());
    match (sends && far_receives, far_sends && receives) {
        (true, true) => FlowStatus::Enabled,
        (true, false) => FlowStatus::EnabledUplink,
        (false, true) => FlowStatus::EnabledDownlink,
        (false, false) => FlowStatus::Disabled,
    }
}

/// RTCP takes the next port, unless `a=rtcp` says otherwise (RFC 3605).
fn receiving_at(media: &Media, component: u8) -> Option<SocketAddr> {
    let address = media.address().filter(|address| !address.is_unspecified())?;
    if component == 1 {
        return Some(SocketAddr::new(address, media.port));
    }
    let own_address =
        media.values("a=rtcp:").find_map(|value| value.split_whitespace().nth(3)?.parse().ok());
    Some(SocketAddr::new(
        own_address.unwrap_or(address),
        media.number("a=rtcp:").or(media.port.checked_add(1))?,
    ))
}

/// Where the CMTS sees packets for a socket that is behind the subscriber's NAT.
fn outside_nat(own: &Media, socket: SocketAddr) -> SocketAddr {
    let is_mapping = |found: &Candidate<'_>| found.kind == "srflx" && found.related == Some(socket);
    own.candidates().find(is_mapping).map_or(socket, |found| found.address)
}

/// The rel-addr and rel-port, if the `c=` line gives the address of a relay candidate.
fn related_to_relay(own: &Media, component: u8) -> Option<SocketAddr> {
    let matching = |component| {
        own.candidates().filter(move |found| {
            found.component == component && Some(found.address.ip()) == own.address()
        })
    };
    // A host may be its own relay, and then only the port tells the candidates apart.
    let default = matching(1).min_by_key(|found| found.address.port() != own.port)?;
    let default = Some(default).filter(|found| found.kind == "relay")?.related?;
    let for_rtcp = matching(2).find(|found| found.kind == "relay").and_then(|found| found.related);
    match component {
        1 => Some(default),
        _ => {
            let port = default.port().checked_add(u16::from(default.port() != 0))?;
            for_rtcp.or(Some(SocketAddr::new(default.ip(), port)))
        }
    }
}

/// The AAR for the signalling flows of a preferential call that was dialled (SCTE 173-4 clause
/// 8.4).
pub fn signalling(subscriber: IpAddr, pcscf: End, priority: u32) -> Request {
    let own = End::new(Some(subscriber), None);
    let filters = vec![
        Filter::new(Direction::Upstream, None, own.clone(), pcscf.clone()),
        Filter::new(Direction::Downstream, None, pcscf, own),
    ];
    let flow = Flow { number: 1, filters, usage: Some(Usage::Signalling), ..Flow::default() };
    let component = Component {
        flows: vec![flow],
        media_type: Some(MediaType::Control),
        status: Some(FlowStatus::Enabled),
        ..Component::default()
    };
    let mut request =
        Request { priority: Some(priority), components: vec![component], ..Request::default() };
    request.set_subscriber(subscriber);
    request
}

/// Which calls get which Reservation-Priority.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Priorities {
    /// Values of the Resource-Priority header (RFC 4412). The first value in this list that a
    /// request has determines its priority.
    pub resource_values: Vec<(String, u32)>,
    /// Access codes and access numbers. The longest prefix of the dialled number determines the
    /// priority.
    pub prefixes: Vec<(String, u32)>,
}

impl Default for Priorities {
    /// Level 0, the highest, maps to priority 15. A `wps` value is the caller's own level, so it
    /// takes precedence over the `ets` value that accompanies it. Access numbers differ by country,
    /// so the default has none.
    fn default() -> Self {
        let levels =
            |namespace| (0..5).map(move |level| (format!("{namespace}.{level}"), 15 - level));
        Self { resource_values: levels("wps").chain(levels("ets")).collect(), prefixes: Vec::new() }
    }
}

impl Priorities {
    /// The priority for a Resource-Priority header such as `ets.0, wps.2`. The header's name is
    /// optional.
    pub fn of_header(&self, header: &str) -> Option<u32> {
        let values = header.rsplit(':').next().unwrap_or_default();
        let has =
            |wanted: &str| values.split(',').any(|value| value.trim().eq_ignore_ascii_case(wanted));
        self.resource_values.iter().find(|(value, _)| has(value)).map(|(_, priority)| *priority)
    }

    /// The priority for a dialled number, or for a `sip:` or `tel:` URI.
    pub fn of_dialled(&self, dialled: &str) -> Option<u32> {
        let keys = |text: &str| {
            let before_host = text.split(['@', ';']).next().unwrap_or_default();
            let user = before_host.rsplit(':').next().unwrap_or_default();
            let user = user.replace("%23", "#").replace("%2A", "*").replace("%2a", "*");
            user.chars()
                .filter(|key| key.is_ascii_digit() || "*#".contains(*key))
                .collect::<String>()
        };
        let dialled = keys(dialled);
        let matching = (self.prefixes.iter().map(|(prefix, priority)| (keys(prefix), *priority)))
            .filter(|(prefix, _)| !prefix.is_empty() && dialled.starts_with(prefix));
        matching.max_by_key(|(prefix, _)| prefix.len()).map(|(_, priority)| priority)
    }
}
