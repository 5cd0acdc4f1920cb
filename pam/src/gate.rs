//! One gate: its desired setting, its known state on the CMTS, and the commands that control it.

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

/// Identifies a gate within its session.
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

/// The desired configuration of a gate.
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
    /// The flow's bandwidth needs, whichever kind of profile expresses them. Admission control uses
    /// this.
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
    /// The policy server or CMTS through which the gate was set.
    pub server: SocketAddr,
    /// The tag of the AMID that created the gate. Only that AMID may change the gate.
    pub tag: u16,
    /// Whether the gate uses legacy classifiers.
    pub is_legacy: bool,
    /// The BCID of the gate's event messages.
    #[serde(with = "as_text")]
    pub bcid: Bcid,
    /// A hash of the BCID with which the gate was created. A CMTS reuses GateIDs after a restart,
    /// so this hash is put in the Opaque Data to identify the session that owns a gate.
    pub owner: u16,
    /// The setting that was last sent to the CMTS.
    pub setting: Setting,
    /// When the gate was last set, in milliseconds since 1970. A Gate-Set restarts the gate's
    /// timers.
    pub set_at_ms: i64,
    /// How many times the gate has been refreshed since the last AAR, or since a packet last
    /// passed.
    pub refreshes: u32,
    /// The gate's usage at its last report, in units of 1,024 bytes.
    pub usage_kb: u64,
    /// Whether the gate on the CMTS may differ from `setting`, so that it must be set again.
    pub is_unsure: bool,
}

impl Setting {
    /// Makes a gate with this setting. Its ID is 0 until a Gate-Set-Ack assigns one.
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

    /// Whether `other` is for the same flow, and asks for no more bandwidth or priority than this
    /// setting.
    pub fn covers(&self, other: &Self) -> bool {
        let flow = |setting: &Self| {
            (setting.key, setting.subscriber, setting.media_type, setting.application.clone())
        };
        flow(self) == flow(other)
            && self.flow_spec.rate >= other.flow_spec.rate
            && self.priority.unwrap_or(0) >= other.priority.unwrap_or(0)
    }

    /// Whether legacy classifiers can express this setting.
    pub fn fits_legacy(&self) -> bool {
        self.classifiers.iter().all(Classifier::fits_legacy)
    }
}

impl Gate {
    /// Whether a Gate-Set can change the gate to `wanted`. A gate's subscriber, its AMID, and the
    /// kinds of its profile and classifiers cannot change.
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

    /// A checksum of the gate's setting. It is put in the Opaque Data, so that a brief report shows
    /// whether the CMTS holds this setting.
    pub fn checksum(&self) -> u32 {
        let command = Box::new(self.set_command(None));
        fnv(&Message::Decision { handle: Vec::new(), is_solicited: false, command }.encode())
    }

    /// The gate's ClassifierIDs, which number its classifiers from 1.
    pub fn classifier_ids(&self) -> Vec<u16> {
        (1..).take(self.setting.classifiers.len()).collect()
    }

    /// The Gate-Set that sends this gate's setting to the CMTS. `held` lists the ClassifierIDs that
    /// the CMTS already holds, since adding an ID twice is an error. `None` means that the gate is
    /// new.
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
        // The CMTS reads only the ID of a deleted classifier, but the object must still be
        // complete.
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
