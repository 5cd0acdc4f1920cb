//! Checks the `[pam]` section, and turns it into the application manager's settings.

mod peers;
mod policy;
mod section;
mod values;

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use correlator::toml_file::Mistake;
use em_codec::ElementId;
use pam::diameter::Identity;
use toml::Spanned;

pub use self::peers::{Peer, PeerRole, PolicyServer};
pub(crate) use self::section::Section;
pub use self::section::{Permission, Ru};
pub use self::values::Transport;
use self::values::{domain_name, duration, seconds};
use super::elements::IdText;

/// The application manager's settings.
pub struct Pam {
    pub listen: SocketAddr,
    pub transports: Vec<Transport>,
    pub identity: Identity,
    pub element_id: ElementId,
    pub manager_tag: u16,
    /// The RKS addresses for the gates' Event Generation Info. `None` means this instance.
    pub rks: Option<Vec<SocketAddr>>,
    pub timeout: Duration,
    pub watchdog: Duration,
    pub keep_alive_s: u16,
    pub accepts_subscriptions: bool,
    pub aborts_on_refusal: bool,
    pub peers: Vec<Peer>,
    pub policy_servers: Vec<PolicyServer>,
    pub policy: pam::Policy,
    pub ru: Option<Ru>,
}

/// Selects the keys of `[pam]` that take effect only at a restart.
pub(crate) fn restart_keys(file: &toml::Table) -> toml::Table {
    const KEYS: [&str; 10] = [
        "listen",
        "transport",
        "origin_host",
        "origin_realm",
        "element_id",
        "manager_tag",
        "timeout",
        "keep_alive",
        "policy_server",
        "application_types",
    ];
    let Some(section) = file.get("pam") else { return toml::Table::new() };
    let given =
        KEYS.iter().filter_map(|key| Some((format!("pam.{key}"), section.get(key)?.clone())));
    let realm = section.get("ru").map(|ru| ru.get("address_realm").cloned().unwrap_or(true.into()));
    given
        .chain([("pam".to_owned(), true.into())])
        .chain(realm.map(|realm| ("pam.ru".to_owned(), realm)))
        .collect()
}

impl Section {
    pub fn load(self, text: &str) -> Result<Pam, Mistake> {
        let number = self.element_number(text)?;
        let name = |given: &Option<Spanned<String>>, default: &str| {
            given.as_ref().map_or(Ok(default.to_owned()), |name| domain_name(name, text))
        };
        let mut ru = self.ru.clone();
        if let Some(Ru { address_realm, .. }) = &mut ru {
            let at = text.rfind("address_realm").unwrap_or(0);
            *address_realm =
                domain_name(&Spanned::new(at..at, address_realm.to_ascii_lowercase()), text)?;
        }
        Ok(Pam {
            listen: self.listen.unwrap_or((Ipv4Addr::LOCALHOST, 3868).into()),
            transports: self.transports(),
            identity: Identity {
                host: name(&self.origin_host, "pam.example.net")?,
                realm: name(&self.origin_realm, "example.net")?,
            },
            element_id: ElementId::from_bytes(
                format!("{number:>8}").as_bytes().try_into().unwrap_or_default(),
            ),
            manager_tag: self.manager_tag.unwrap_or(number as u16),
            rks: self.event_servers(text)?,
            // A timeout and its rollback both fit in the five seconds that a P-CSCF usually waits.
            timeout: duration(&self.timeout, text)?.unwrap_or(Duration::from_secs(2)),
            // RFC 3539 clause 3.4.1.
            watchdog: duration(&self.watchdog, text)?.unwrap_or(Duration::from_secs(30)),
            keep_alive_s: seconds(&self.keep_alive, text)?.unwrap_or(30),
            accepts_subscriptions: self.signalling_subscription == Permission::Allow,
            aborts_on_refusal: self.abort_on_refusal,
            peers: peers::peers(&self.peer, ru.is_some(), text)?,
            policy_servers: peers::policy_servers(&self.policy_server, text)?,
            policy: self.policy(text)?,
            ru,
        })
    }

    fn transports(&self) -> Vec<Transport> {
        let mut transports = vec![Transport::Tcp, Transport::Sctp];
        transports.retain(|kind| self.transport.0.contains(kind));
        if transports.is_empty() { vec![Transport::Tcp] } else { transports }
    }

    /// A BCID has room for five digits (Multimedia clause 7.3.4).
    fn element_number(&self, text: &str) -> Result<u32, Mistake> {
        let Some(id) = &self.element_id else { return Ok(146) };
        let number = match id.get_ref() {
            IdText::Text(digits) => digits.trim().parse().ok(),
            IdText::Number(number) => Some(*number),
        };
        let mistake =
            || Mistake::at(text, id.span(), "`element_id` must be a number from 0 to 99999");
        number.filter(|number| *number < 100_000).ok_or_else(mistake)
    }

    fn event_servers(&self, text: &str) -> Result<Option<Vec<SocketAddr>>, Mistake> {
        let Some(listed) = &self.rks else { return Ok(None) };
        match listed.get_ref().0.as_slice() {
            [primary, secondary] if primary.is_ipv4() == secondary.is_ipv4() => {}
            [] | [_] => {}
            _ => {
                let why = "`rks` must be a primary address and at most one secondary, \
                           both IPv4 or both IPv6";
                return Err(Mistake::at(text, listed.span(), why));
            }
        }
        Ok(Some(listed.get_ref().0.clone()))
    }
}

impl Pam {
    /// The Origin-Hosts of the peers that have a role.
    pub fn hosts_with(&self, role: PeerRole) -> impl Iterator<Item = &str> {
        self.peers
            .iter()
            .filter(move |peer| peer.role == Some(role))
            .filter_map(|peer| peer.host.as_deref())
    }
}
