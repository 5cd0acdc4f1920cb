//! The `[ftp]` section.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::path::PathBuf;

use argon2::password_hash::phc::PasswordHash;
use correlator::Period;
use correlator::toml_file::{List, Mistake};
use em_codec::ElementId;
use ipnet::IpNet;
use serde::Deserialize;
use toml::Spanned;

use super::elements::{Elements, IdText, parse_ids, parse_ranges};
use crate::secret::Secret;
use crate::size::Size;

#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Ftp {
    pub listen: SocketAddr,
    passive_ports: Option<Spanned<[u16; 2]>>,
    /// The address that the PASV reply announces, if the clients reach this host through NAT.
    pub passive_address: Option<Ipv4Addr>,
    pub tls_certificate: Option<PathBuf>,
    pub tls_key: Option<PathBuf>,
    pub require_tls: bool,
    pub max_file_size: Size,
    pub review_quota: Size,
    pub failed_logins: u32,
    pub lockout: Period,
    user: Vec<UserEntry>,
}

impl Default for Ftp {
    fn default() -> Self {
        Self {
            listen: (Ipv4Addr::LOCALHOST, 2121).into(),
            passive_ports: None,
            passive_address: None,
            tls_certificate: None,
            tls_key: None,
            require_tls: false,
            // An element's maximum file size is a four-byte number (TS 101 909-10 table 39C).
            max_file_size: Size(1 << 32),
            review_quota: Size(100_000_000),
            failed_logins: 5,
            lockout: Period::from_seconds(300),
            user: Vec::new(),
        }
    }
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
struct UserEntry {
    name: Spanned<String>,
    password: Option<Secret>,
    password_hash: Option<Spanned<Secret>>,
    ids: Option<Spanned<List<IdText>>>,
    address: Option<Spanned<List<String>>>,
}

/// An account that may upload event-message files.
#[derive(Clone)]
pub struct FtpUser {
    pub name: String,
    pub password: Password,
    /// The Element_IDs that the user's files may contain. `None` allows any.
    ids: Option<Vec<ElementId>>,
    /// The addresses that the user may connect from. `None` allows the elements and loopback.
    ranges: Option<Vec<IpNet>>,
}

#[derive(Clone)]
pub enum Password {
    Plain(Secret),
    /// Argon2, as a PHC string.
    Hashed(Secret),
}

impl Ftp {
    /// Port 0 lets the kernel choose.
    pub fn passive_ports(&self) -> RangeInclusive<u16> {
        self.passive_ports.as_ref().map_or(0..=0, |ports| ports.get_ref()[0]..=ports.get_ref()[1])
    }

    /// Checks the section, and returns its users.
    pub(crate) fn users(&self, text: &str) -> Result<Vec<FtpUser>, Mistake> {
        if let Some(ports) = &self.passive_ports
            && self.passive_ports().is_empty()
        {
            let why = "`passive_ports` must be [lowest, highest]";
            return Err(Mistake::at(text, ports.span(), why));
        }
        if self.require_tls && self.tls_certificate.is_none() {
            let why = "`require_tls` needs a `tls_certificate` and a `tls_key`";
            return Err(Mistake::near(text, "require_tls", why));
        }
        let mut users: Vec<FtpUser> = Vec::new();
        for entry @ UserEntry { name, ids, address, .. } in &self.user {
            if users.iter().any(|user| user.name == *name.get_ref()) {
                return Err(Mistake::at(text, name.span(), "another FTP user has the same name"));
            }
            users.push(FtpUser {
                name: name.get_ref().clone(),
                password: entry.password(text)?,
                ids: ids.as_ref().map(|ids| parse_ids(ids, text)).transpose()?,
                ranges: address.as_ref().map(|list| parse_ranges(list, text)).transpose()?,
            });
        }
        Ok(users)
    }
}

impl UserEntry {
    fn password(&self, text: &str) -> Result<Password, Mistake> {
        match (&self.password, &self.password_hash) {
            (Some(password), None) => Ok(Password::Plain(password.clone())),
            (None, Some(hash)) => match PasswordHash::new(hash.get_ref().expose()) {
                Ok(parsed) if parsed.algorithm.as_str().starts_with("argon2") => {
                    Ok(Password::Hashed(hash.get_ref().clone()))
                }
                _ => Err(Mistake::at(
                    text,
                    hash.span(),
                    "this is not an Argon2 hash; create one with `rks password`",
                )),
            },
            _ => Err(Mistake::at(
                text,
                self.name.span(),
                "a user needs either `password` or `password_hash`",
            )),
        }
    }
}

impl FtpUser {
    pub fn may_use(&self, id: ElementId) -> bool {
        self.ids.as_ref().is_none_or(|ids| ids.contains(&id.as_typed()))
    }

    pub fn may_come_from(&self, address: IpAddr, elements: &Elements) -> bool {
        match &self.ranges {
            Some(ranges) => ranges.iter().any(|range| range.contains(&address)),
            None => address.is_loopback() || elements.sender(address).is_some(),
        }
    }
}
