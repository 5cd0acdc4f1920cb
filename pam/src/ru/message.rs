//! The Push-Notification-Request (PNR) and User-Data-Request (UDR) of Ru.

use ipnet::IpNet;

use super::profile::Profile;
use crate::diameter::{Avps, Builder, Code, Fault, Outcome};
use crate::rx;

/// The IP-Connectivity-Status that reports a lost connection.
const LOST: u32 = 1;

/// A Globally-Unique-Address, which is the key of a profile.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub struct Key {
    /// One IPv4 address, or an IPv6 prefix.
    pub address: IpNet,
    /// The addressing domain, in lower case.
    pub realm: String,
}

/// The content of a PNR.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Push {
    /// A new or changed profile (clause 7.2.2).
    Profile(Key, Box<Profile>),
    /// The address has been released (clause 7.2.3).
    Release(Key),
}

/// The query in a UDR (clause 7.2.1.3).
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Question {
    /// The profile of an address.
    Address(Key),
    /// The profile of a subscriber, who must have exactly one profile.
    User(String),
}

impl Key {
    /// A key in its normal form.
    pub fn new(address: IpNet, realm: &str) -> Self {
        Self { address: address.trunc(), realm: realm.to_ascii_lowercase() }
    }

    /// Reads the Globally-Unique-Address among `avps`. If it has no Address-Realm, `realm` is used.
    pub fn read(avps: Avps<'_>, realm: &str) -> Result<Option<Self>, Fault> {
        let Some(group) = avps.optional(Code::GLOBALLY_UNIQUE_ADDRESS)? else { return Ok(None) };
        let (address, prefix) = rx::read_addresses(group.members())?;
        let address = address.map(|address| IpNet::V4(address.into())).or(prefix.map(IpNet::V6));
        let address =
            address.ok_or_else(|| Avps::missing(Code::FRAMED_IP_ADDRESS, Outcome::MISSING_AVP))?;
        let stated = group.members().label(Code::ADDRESS_REALM)?;
        Ok(Some(Self::new(address, stated.as_deref().unwrap_or(realm))))
    }

    /// The body of a UDR, or the start of the body of a UDA or a PNR.
    pub fn write(&self) -> Builder {
        let mut out = Builder::default();
        out.group(Code::GLOBALLY_UNIQUE_ADDRESS, |out| {
            rx::write_address(self.address, out);
            out.bytes(Code::ADDRESS_REALM, &self.realm)
        });
        out
    }

    /// The address as text. A single address has no prefix length.
    pub fn address_text(&self) -> String {
        if self.address.prefix_len() == self.address.max_prefix_len() {
            self.address.addr().to_string()
        } else {
            self.address.to_string()
        }
    }
}

impl Push {
    /// Reads the body of a PNR. Q.3223 does not define how a release is indicated, so the
    /// indication of ETSI ES 283 034 is used.
    pub fn read(avps: Avps<'_>, realm: &str) -> Result<Self, Fault> {
        let key = || {
            Key::read(avps, realm)?
                .ok_or_else(|| Avps::missing(Code::GLOBALLY_UNIQUE_ADDRESS, Outcome::MISSING_AVP))
        };
        match avps.number(Code::IP_CONNECTIVITY_STATUS)? {
            Some(LOST) => Ok(Self::Release(key()?)),
            None | Some(0) => {
                let profile = Profile::read(avps)?;
                Ok(Self::Profile(key()?, Box::new(profile)))
            }
            Some(_) => Err(avps.required(Code::IP_CONNECTIVITY_STATUS)?.invalid("is above 1")),
        }
    }

    /// The body of a PNR. For a profile, this is also the body of a UDA.
    pub fn write(&self) -> Builder {
        let mut out = self.key().write();
        match self {
            Self::Profile(_, profile) => profile.write(&mut out),
            Self::Release(_) => _ = out.number(Code::IP_CONNECTIVITY_STATUS, LOST),
        }
        out
    }

    /// The address that the notification is about.
    pub fn key(&self) -> &Key {
        let (Self::Profile(key, _) | Self::Release(key)) = self;
        key
    }
}

impl Question {
    /// Reads the body of a UDR.
    pub fn read(avps: Avps<'_>, realm: &str) -> Result<Self, Fault> {
        match Key::read(avps, realm)? {
            Some(key) => Ok(Self::Address(key)),
            None => (avps.label(Code::USER_NAME)?.map(Self::User))
                .ok_or_else(|| Avps::missing(Code::GLOBALLY_UNIQUE_ADDRESS, Outcome::MISSING_AVP)),
        }
    }
}
