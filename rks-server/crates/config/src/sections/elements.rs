//! `[[element]]`: the network elements that may send events, indexed by address and Element_ID.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use correlator::numbering::{Country, Plan, Plans};
use correlator::toml_file::{List, Mistake};
use correlator::{Received, Zones};
use em_codec::ElementId;
use em_codec::radius::STANDARD_SECRET;
use ipnet::IpNet;
use jiff::tz::TimeZone;
use serde::Deserialize;
use toml::Spanned;

use super::numbering::Numbering;
use crate::secret::Secret;

/// An `[[element]]` as it is written.
#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Entry {
    name: Option<String>,
    address: Option<Spanned<List<String>>>,
    secret: Option<Secret>,
    ids: Option<Spanned<List<IdText>>>,
    time_zone: Option<Spanned<String>>,
    country: Option<Country>,
    area_code: Option<Spanned<String>>,
    retransmit: Option<RetransmitChoice>,
}

/// Element_IDs are numbers in every edition but the first, so they are accepted without quotes.
#[derive(Clone, Deserialize)]
#[serde(untagged, expecting = "an Element_ID")]
pub(crate) enum IdText {
    Text(String),
    Number(u32),
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "snake_case")]
enum RetransmitChoice {
    Sequence,
    Time,
    Off,
}

/// How an element is asked for missing events.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    Sequence,
    Time,
}

#[derive(Clone)]
struct Element {
    name: String,
    /// The Element_IDs that the element may use. `None` allows any.
    ids: Option<Vec<ElementId>>,
    zone: Option<TimeZone>,
    plan: Option<Plan>,
    retransmit: Option<RetransmitChoice>,
}

/// The elements in one address range. They have the same shared secret, because the secret must be
/// chosen by address: nothing in a packet can be trusted until the packet is authenticated.
pub struct Sender {
    secret: Secret,
    elements: Vec<Element>,
}

pub struct Elements {
    senders: HashMap<IpNet, Sender>,
    /// The prefix lengths in use, longest first, so that the most specific range wins.
    lengths: BTreeSet<Reverse<u8>>,
    /// For events from a file, which have no source address.
    by_id: HashMap<ElementId, Element>,
    listed: usize,
    /// The numbering plan of the elements that have no plan of their own.
    plan: Option<Plan>,
}

impl Elements {
    pub(crate) fn new(
        mut entries: Vec<Spanned<Entry>>,
        numbering: &mut Numbering,
        text: &str,
    ) -> Result<Self, Mistake> {
        let mut elements = Self {
            senders: HashMap::new(),
            lengths: BTreeSet::new(),
            by_id: HashMap::new(),
            listed: entries.len(),
            plan: numbering.plan,
        };
        if entries.is_empty() {
            let address =
                List(vec![format!("{}/8", Ipv4Addr::LOCALHOST), Ipv6Addr::LOCALHOST.to_string()]);
            let loopback = Entry {
                name: Some("loopback".to_owned()),
                address: Some(Spanned::new(0..0, address)),
                ..Entry::default()
            };
            entries.push(Spanned::new(0..0, loopback));
        }
        for (index, entry) in entries.into_iter().enumerate() {
            elements.add(entry, index, numbering, text)?;
        }
        Ok(elements)
    }

    /// The number of configured elements. If there are none, loopback addresses may send.
    pub fn listed(&self) -> usize {
        self.listed
    }

    pub fn sender(&self, address: IpAddr) -> Option<&Sender> {
        let mut ranges =
            self.lengths.iter().filter_map(|Reverse(length)| IpNet::new(address, *length).ok());
        ranges.find_map(|range| self.senders.get(&range.trunc()))
    }

    /// The configured name of the element that uses this ID from this address.
    pub fn name(&self, address: Option<IpAddr>, id: ElementId) -> Option<&str> {
        self.element(address, id).map(|element| element.name.as_str())
    }

    /// Later editions dropped retransmit requests, so by default only 2001 senders get them.
    pub fn method(&self, address: IpAddr, id: ElementId, is_2001: bool) -> Option<Method> {
        match self.sender(address)?.element(id)?.retransmit {
            Some(RetransmitChoice::Sequence) => Some(Method::Sequence),
            Some(RetransmitChoice::Time) => Some(Method::Time),
            Some(RetransmitChoice::Off) => None,
            None => is_2001.then_some(Method::Sequence),
        }
    }

    fn element(&self, address: Option<IpAddr>, id: ElementId) -> Option<&Element> {
        let at_address = address.and_then(|address| self.sender(address)?.element(id));
        let named = at_address.filter(|element| element.ids.is_some());
        named.or_else(|| self.by_id.get(&id.as_typed())).or(at_address)
    }

    fn add(
        &mut self,
        entry: Spanned<Entry>,
        index: usize,
        numbering: &mut Numbering,
        text: &str,
    ) -> Result<(), Mistake> {
        let (span, entry) = (entry.span(), entry.into_inner());
        let element = Element {
            name: entry.name.unwrap_or_else(|| format!("element {}", index + 1)),
            ids: entry.ids.as_ref().map(|ids| parse_ids(ids, text)).transpose()?,
            zone: entry.time_zone.as_ref().map(|zone| parse_zone(zone, text)).transpose()?,
            plan: numbering.add(entry.country, entry.area_code.as_ref(), text)?,
            retransmit: entry.retransmit,
        };
        for id in element.ids.iter().flatten() {
            self.by_id.entry(*id).or_insert_with(|| element.clone());
        }
        let Some(addresses) = entry.address else {
            let why = "an element needs an `address`, or `ids` if it only sends files";
            return element.ids.map(drop).ok_or_else(|| Mistake::at(text, span, why));
        };
        let secret = entry
            .secret
            .unwrap_or_else(|| String::from_utf8_lossy(STANDARD_SECRET).into_owned().into());
        for range in parse_ranges(&addresses, text)? {
            self.lengths.insert(Reverse(range.prefix_len()));
            let sender = self
                .senders
                .entry(range)
                .or_insert(Sender { secret: secret.clone(), elements: Vec::new() });
            if sender.secret != secret {
                let message =
                    format!("{} has this address too, but a different `secret`", sender.name());
                return Err(Mistake::at(text, addresses.span(), message));
            }
            sender.elements.push(element.clone());
        }
        Ok(())
    }
}

impl Zones for Elements {
    fn zone(&self, received: &Received) -> Option<&TimeZone> {
        self.element(received.source.address(), received.event.header.element_id)?.zone.as_ref()
    }
}

impl Plans for Elements {
    fn plan(&self, received: &Received) -> Option<Plan> {
        let element = self.element(received.source.address(), received.event.header.element_id);
        element.and_then(|element| element.plan).or(self.plan)
    }
}

impl Sender {
    pub fn secret(&self) -> &[u8] {
        self.secret.expose().as_bytes()
    }

    pub fn name(&self) -> &str {
        self.elements.first().map_or("", |element| &element.name)
    }

    pub fn may_use(&self, id: ElementId) -> bool {
        self.element(id).is_some()
    }

    fn element(&self, id: ElementId) -> Option<&Element> {
        let lists_it = |element: &&Element| {
            element.ids.as_ref().is_some_and(|ids| ids.contains(&id.as_typed()))
        };
        self.elements
            .iter()
            .find(lists_it)
            .or_else(|| self.elements.iter().find(|element| element.ids.is_none()))
    }
}

pub(crate) fn parse_ids(
    ids: &Spanned<List<IdText>>,
    text: &str,
) -> Result<Vec<ElementId>, Mistake> {
    let mistake = |message: String| Mistake::at(text, ids.span(), message);
    if ids.get_ref().0.is_empty() {
        return Err(mistake(
            "an empty `ids` would reject every event; leave it out to allow any Element_ID"
                .to_owned(),
        ));
    }
    let parse = |id: &IdText| match id {
        IdText::Text(text) => text.parse(),
        IdText::Number(number) => number.to_string().parse(),
    };
    ids.get_ref()
        .0
        .iter()
        .map(|id| parse(id).map(ElementId::as_typed).map_err(|error| mistake(error.to_string())))
        .collect()
}

fn parse_zone(zone: &Spanned<String>, text: &str) -> Result<TimeZone, Mistake> {
    let name = zone.get_ref().trim();
    jiff::fmt::temporal::DateTimeParser::new().parse_time_zone(name).map_err(|_| {
        let message = format!("{name:?} is not in this system's time zone database; try \"Europe/Berlin\" or \"-05:00\"");
        Mistake::at(text, zone.span(), message)
    })
}

pub(crate) fn parse_ranges(
    addresses: &Spanned<List<String>>,
    text: &str,
) -> Result<Vec<IpNet>, Mistake> {
    let parse = |address: &String| {
        let single =
            || address.trim().parse::<IpAddr>().ok().map(|address| address.to_canonical().into());
        let message =
            || format!("{address:?} is not an IP address or a range such as \"192.0.2.0/28\"");
        let range = address.trim().parse::<IpNet>().ok().map(|range| range.trunc()).or_else(single);
        range.ok_or_else(|| Mistake::at(text, addresses.span(), message()))
    };
    addresses.get_ref().0.iter().map(parse).collect()
}
