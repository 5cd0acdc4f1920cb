//! The `[pam]` section as it is written.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::num::NonZeroU16;

use correlator::Period;
use correlator::toml_file::List;
use serde::Deserialize;
use toml::Spanned;

use super::peers::{PeerEntry, ServerEntry};
use super::values::Transport;
use crate::sections::elements::IdText;

#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Ru {
    pub address_realm: String,
    pub unknown_subscriber: Permission,
    /// Whether preferential calls are also checked against the subscriber profile.
    pub check_preferential: bool,
    /// The wait before a failed profile push is retried.
    pub retry: Period,
}

impl Default for Ru {
    fn default() -> Self {
        Self {
            address_realm: "access.example.net".to_owned(),
            unknown_subscriber: Permission::Allow,
            check_preferential: false,
            retry: Period::from_seconds(5),
        }
    }
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Permission {
    Allow,
    #[default]
    Deny,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Section {
    pub(super) listen: Option<SocketAddr>,
    pub(super) transport: List<Transport>,
    pub(super) origin_host: Option<Spanned<String>>,
    pub(super) origin_realm: Option<Spanned<String>>,
    pub(super) element_id: Option<Spanned<IdText>>,
    pub(super) manager_tag: Option<u16>,
    pub(super) rks: Option<Spanned<List<SocketAddr>>>,
    pub(super) timeout: Option<Spanned<Period>>,
    pub(super) watchdog: Option<Spanned<Period>>,
    pub(super) keep_alive: Option<Spanned<Period>>,
    pub(super) signalling_subscription: Permission,
    pub(super) abort_on_refusal: bool,
    pub(super) peer: Vec<PeerEntry>,
    pub(super) policy_server: Vec<ServerEntry>,
    pub(super) ru: Option<Ru>,

    pub(super) session_lifetime: Option<Spanned<Period>>,
    pub(super) max_refreshes: Option<u32>,
    pub(super) session_class: u8,
    pub(super) signalling_kbps: Option<u16>,
    pub(super) timers: Timers,
    pub(super) priority: Vec<Spanned<ClassEntry>>,
    pub(super) emergency: Option<Spanned<ClassEntry>>,
    pub(super) dscp: BTreeMap<pam::rx::MediaType, Spanned<u8>>,
    pub(super) application_types: BTreeMap<String, u16>,
    pub(super) codec: Vec<CodecEntry>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Timers {
    pub(super) t1: Option<Spanned<Period>>,
    pub(super) t2: Option<Spanned<Period>>,
    pub(super) t3: Option<Spanned<Period>>,
    pub(super) t4: Option<Spanned<Period>>,
}

/// A `[[pam.priority]]`, or `[pam.emergency]`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct ClassEntry {
    pub(super) reservation_priority: Option<List<u32>>,
    pub(super) preferential: Option<bool>,
    pub(super) session_class: Option<u8>,
    pub(super) traffic_priority: Option<u8>,
    pub(super) upstream_service_class: Option<String>,
    pub(super) downstream_service_class: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct CodecEntry {
    pub(super) name: String,
    #[serde(default)]
    pub(super) parameter: String,
    pub(super) frame_ms: NonZeroU16,
    pub(super) frame_bytes: NonZeroU16,
}
