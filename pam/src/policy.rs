//! The operator's choices, where J.368 clause 7.1 leaves them to configuration.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use crate::codec::Codec;
use crate::cops::Timers;
use crate::direction::EachWay;
use crate::rx::MediaType;

/// The settings that map sessions to gates.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Policy {
    /// The codec table. The first entry that matches a format determines its bandwidth.
    pub codecs: Vec<Codec>,
    /// Every gate's timers.
    pub timers: Timers,
    /// How many times a held or idle gate is refreshed without a new request from the P-CSCF.
    pub max_refreshes: u32,
    /// The maximum lifetime of a session after its last AAR.
    pub lifetime_s: u32,
    /// The first rule that matches a Reservation-Priority gives its class.
    pub priorities: Vec<PriorityRule>,
    /// The class of calls to `urn:service:sos`.
    pub emergency: Class,
    /// The class of all other calls.
    pub ordinary: Class,
    /// The DSCP for each media type. Packets of an unlisted media type keep their own code point.
    pub dscp: BTreeMap<MediaType, u8>,
    /// The AMID's application type, by AF-Application-Identifier. The default is 0.
    pub application_types: BTreeMap<String, u16>,
    /// The bandwidth reserved for a signalling flow that requests none.
    pub signalling_bps: u32,
}

/// The admission and forwarding priority that a call gets on the cable network.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Class {
    /// The SessionClassID, which the CMTS uses for admission control.
    pub session_class: u8,
    /// The DOCSIS Traffic Priority, which the CMTS uses to schedule packets.
    pub traffic_priority: Option<u8>,
    /// Service classes on the CMTS, to use for media in place of the bandwidth derived from SDP.
    pub service_classes: EachWay<Option<String>>,
}

/// Assigns a class to a range of Reservation-Priority values (SCTE 173-4 clause 8.3.1).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PriorityRule {
    /// The Reservation-Priority values that the rule matches.
    pub range: RangeInclusive<u32>,
    /// The class that they get.
    pub class: Class,
    /// Whether these calls get gates while the database is unavailable, and regardless of the
    /// subscriber's profile.
    pub is_preferential: bool,
}

impl PriorityRule {
    /// A rule that is preferential if its SessionClassID has one of the two highest priorities.
    pub fn new(range: RangeInclusive<u32>, class: Class) -> Self {
        Self { range, is_preferential: class.session_class & 7 >= 6, class }
    }
}

impl Default for Policy {
    fn default() -> Self {
        let class = |session_class, traffic_priority| Class {
            session_class,
            traffic_priority,
            ..Class::default()
        };
        Self {
            codecs: Codec::well_known(),
            // As in Multimedia clause 10.2, except for T3, because some P-CSCFs leave a held call
            // committed.
            timers: Timers { t1: 200, t2: 300, t3: 300, t4: 30 },
            // A refresh every two thirds of T2 allows a call to be held for two hours.
            max_refreshes: 36,
            lifetime_s: 86_400,
            // The five levels of the `ets` and `wps` namespaces.
            priorities: vec![PriorityRule::new(11..=15, class(7, Some(7)))],
            // The highest priority, with permission to pre-empt.
            emergency: class(0x0f, None),
            ordinary: Class::default(),
            // EF, AF41 and CS5, as RFC 4594 clause 2.3 has them.
            dscp: [(MediaType::Audio, 46), (MediaType::Video, 34), (MediaType::Control, 40)].into(),
            application_types: BTreeMap::new(),
            signalling_bps: 8000,
        }
    }
}

impl Policy {
    /// Whether a Reservation-Priority is that of a preferential call.
    pub fn is_preferential(&self, priority: Option<u32>) -> bool {
        self.rule(priority).is_some_and(|rule| rule.is_preferential)
    }

    pub(crate) fn class(&self, priority: Option<u32>, is_emergency: bool) -> Class {
        let by_priority = self.rule(priority).map_or(&self.ordinary, |rule| &rule.class);
        if !is_emergency {
            return by_priority.clone();
        }
        let traffic_priority = self.emergency.traffic_priority.max(by_priority.traffic_priority);
        Class { traffic_priority, ..self.emergency.clone() }
    }

    fn rule(&self, priority: Option<u32>) -> Option<&PriorityRule> {
        self.priorities.iter().find(|rule| rule.range.contains(&priority.unwrap_or(0)))
    }
}
