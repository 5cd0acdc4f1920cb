//! The content of a successful AA-Answer (AAA), as in J.368 clauses 6.2.1 and 7.2.1.

use std::collections::BTreeSet;

use em_codec::Bcid;

use crate::diameter::{Avps, Builder, Code, Outcome, Reply};

const IP_CAN_DOCSIS: u32 = 1;

/// What the PAM tells the P-CSCF of a session that it has set up.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Grant {
    /// Access-Network-Charging-Identifier. Empty if the session has no gates.
    pub charges: Vec<Charge>,
    /// Authorization-Lifetime, if the P-CSCF asked for one.
    pub lifetime_s: Option<u32>,
}

/// A BCID, and the flows that are charged under it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Charge {
    /// The BCID. On the wire, it is in lower-case hex.
    pub bcid: Bcid,
    /// Each flow's component and number. Empty for the whole session.
    pub flows: BTreeSet<(u32, u32)>,
}

impl Grant {
    /// Reads the body of an AAA. An identifier that is not a BCID is skipped.
    pub fn read(avps: Avps<'_>) -> Self {
        let charges = avps.every(Code::CHARGING_IDENTIFIER).filter_map(|group| {
            let value = group.members().get(Code::CHARGING_IDENTIFIER_VALUE)?;
            let mut flows = BTreeSet::new();
            for members in group.members().every(Code::FLOWS).map(|avp| avp.members()) {
                let component = members.number(Code::MEDIA_COMPONENT_NUMBER).ok()??;
                let numbers = members.every(Code::FLOW_NUMBER).filter_map(|avp| avp.number().ok());
                flows.extend(numbers.map(|flow| (component, flow)));
            }
            Some(Charge { bcid: value.name().ok()?.parse().ok()?, flows })
        });
        let lifetime_s = avps.number(Code::AUTHORIZATION_LIFETIME).ok().flatten();
        Self { charges: charges.collect(), lifetime_s }
    }
}

impl From<Grant> for Reply {
    fn from(grant: Grant) -> Self {
        let mut reply = Self::from(Outcome::SUCCESS);
        for Charge { bcid, flows } in &grant.charges {
            reply.avps.group(Code::CHARGING_IDENTIFIER, |out| {
                write_flows(flows, out.bytes(Code::CHARGING_IDENTIFIER_VALUE, bcid.to_string()))
            });
        }
        reply.avps.number(Code::IP_CAN_TYPE, IP_CAN_DOCSIS);
        reply.avps.number(Code::AUTHORIZATION_LIFETIME, grant.lifetime_s);
        reply
    }
}

/// Writes one Flows AVP for each component.
pub(crate) fn write_flows<'b>(
    flows: &BTreeSet<(u32, u32)>,
    out: &'b mut Builder,
) -> &'b mut Builder {
    let components: BTreeSet<_> = flows.iter().map(|(component, _)| *component).collect();
    for component in components {
        out.group(Code::FLOWS, |out| {
            out.number(Code::MEDIA_COMPONENT_NUMBER, component);
            let own = flows.range((component, 0)..=(component, u32::MAX));
            own.fold(out, |out, (_, flow)| out.number(Code::FLOW_NUMBER, *flow))
        });
    }
    out
}
