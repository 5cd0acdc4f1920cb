//! One gate: what it should be, what is known of it, and the commands that concern it.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use em_codec::{ApplicationManagerId, Bcid};
use serde::{Deserialize, Serialize};

use crate::as_text;
use crate::cops::{
    Action, Classifier, Command, CommandType, Envelope, FlowSpec, GateSpec, Message, Profile,
};
use crate::direction::Direction;
use crate::rx::{MediaType, Usage};

/// Which gate of a session is meant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FlowKey {
    /// Media-Component-Number.
    pub component: u32,
    /// Flow-Number.
    pub flow: u32,
    /// A gate is for one direction.
    pub direction: Direction,
}

impl fmt::Display for FlowKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "flow {}.{} {}", self.component, self.flow, self.direction.as_str())
    }
}

/// What a gate should be.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the fields are the objects of a Gate-Set")]
pub struct Setting {
    pub key: FlowKey,
    pub subscriber: IpAddr,
    pub application_type: u16,
    pub spec: GateSpec,
    pub envelope: Envelope,
    pub profile: Profile,
    pub classifiers: Vec<Classifier>,
    /// What the flow needs, whichever profile says so. Admission counts this.
    pub flow_spec: FlowSpec,
    pub usage: Usage,
    pub media_type: Option<MediaType>,
    pub application: Option<String>,
    pub priority: Option<u32>,
}

/// A gate that a CMTS holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Gate {
    /// The GateID.
    pub id: u32,
    /// The policy server or CMTS through which it was set.
    pub server: SocketAddr,
    /// The AMID's tag, which only its maker may use on it.
    pub tag: u16,
    /// Whether its classifiers are of the first edition.
    pub is_legacy: bool,
    /// The BCID of its event messages.
    #[serde(with = "as_text")]
    pub bcid: Bcid,
    /// A digest of the BCID that it was made with. A CMTS that has restarted gives its GateIDs out
    /// again, and this in the Opaque Data tells whose a gate is.
    pub owner: u16,
    /// What it was last set to.
    pub setting: Setting,
    /// When, in milliseconds since 1970. That restarted its timers.
    pub set_at_ms: i64,
    /// How often it has been kept alive since the P-CSCF last spoke or a packet passed.
    pub refreshes: u32,
    /// What it had carried at its last report, in units of 1,024 bytes.
    pub usage_kb: u64,
    /// Whether the CMTS may hold something other than `setting`, so that it must be set again.
    pub is_unsure: bool,
}

impl Setting {
    /// The gate that this becomes, once a Gate-Set-Ack has given it an ID.
    pub fn into_gate(self, server: SocketAddr, tag: u16, bcid: Bcid) -> Gate {
        Gate {
            id: 0,
            server,
            tag,
            is_legacy: false,
            bcid,
            owner: fnv(bcid.as_bytes()) as u16,
            setting: self,
            set_at_ms: 0,
            refreshes: 0,
            usage_kb: 0,
            is_unsure: false,
        }
    }

    /// Whether `other` is the same flow, and asks for no more than this has.
    pub fn covers(&self, other: &Self) -> bool {
        let flow = |setting: &Self| {
            (setting.key, setting.subscriber, setting.media_type, setting.application.clone())
        };
        flow(self) == flow(other)
            && self.flow_spec.rate >= other.flow_spec.rate
            && self.priority.unwrap_or(0) >= other.priority.unwrap_or(0)
    }

    /// Whether the first edition's classifiers can say the same.
    pub fn fits_legacy(&self) -> bool {
        self.classifiers.iter().all(Classifier::fits_legacy)
    }
}

impl Gate {
    /// Whether a Gate-Set can make it so. Its subscriber, its AMID, and the kinds of its profile
    /// and of its classifiers are fixed for life.
    pub(crate) fn can_become(&self, wanted: &Setting) -> bool {
        let fixed = |setting: &Setting| {
            let is_ipv6 = setting.classifiers.iter().any(Classifier::is_ipv6);
            (
                setting.key,
                setting.subscriber,
                setting.application_type,
                setting.profile.kind(),
                is_ipv6,
            )
        };
        fixed(&self.setting) == fixed(wanted) && (!self.is_legacy || wanted.fits_legacy())
    }

    /// A command that only names the gate: Gate-Info or Gate-Delete.
    pub fn command(&self, kind: CommandType) -> Command {
        Command {
            managers: vec![ApplicationManagerId::new(self.setting.application_type, self.tag)],
            subscriber: Some(self.setting.subscriber),
            gate_id: Some(self.id),
            ..Command::new(kind)
        }
    }

    /// A checksum of its setting. In the gate's Opaque Data, it lets a brief report show whether
    /// the CMTS holds this setting or another.
    pub fn checksum(&self) -> u32 {
        let command = Box::new(self.set_command(None));
        fnv(&Message::Decision { handle: Vec::new(), is_solicited: false, command }.encode())
    }

    /// The ClassifierIDs that it has been given: one for each place in its list.
    pub fn classifier_ids(&self) -> Vec<u16> {
        (1..).take(self.setting.classifiers.len()).collect()
    }

    /// The Gate-Set that gives the CMTS this gate's setting. `held` has the ClassifierIDs that the
    /// CMTS holds, since adding one twice is an error. With `None`, the gate is new.
    pub fn set_command(&self, held: Option<&[u16]>) -> Command {
        let Setting { spec, envelope, profile, classifiers, .. } = &self.setting;
        let action = |id| match held {
            _ if self.is_legacy => Action::Legacy,
            Some(held) if held.contains(&id) => Action::Replace(id),
            _ => Action::Add(id),
        };
        let mut changes: Vec<_> = (1..).map(action).zip(classifiers.iter().cloned()).collect();
        let wanted = self.classifier_ids();
        let surplus =
            held.into_iter().flatten().filter(|id| !self.is_legacy && !wanted.contains(id));
        // A deletion is read for its ID alone, and must still be a whole object.
        changes
            .extend(surplus.map(|id| Action::Delete(*id)).zip(classifiers.iter().cloned().cycle()));
        Command {
            gate_id: held.map(|_| self.id),
            spec: Some(*spec),
            profile: Some((*envelope, profile.clone())),
            classifiers: changes,
            ..self.command(CommandType::SET)
        }
    }
}

/// FNV-1a.
fn fnv(bytes: &[u8]) -> u32 {
    bytes.iter().fold(0x811c_9dc5, |hash, byte| (hash ^ u32::from(*byte)).wrapping_mul(0x0100_0193))
}
