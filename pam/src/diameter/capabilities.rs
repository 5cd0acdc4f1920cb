//! The capabilities exchange, in which two peers agree on applications (RFC 6733 clause 5.3).

use std::net::IpAddr;

use super::builder::Builder;
use super::code::{Code, ETSI, ITU_T, THREE_GPP};
use super::message::{Message, RU, RX, vendor_application};
use super::outcome::{Fault, Outcome};

/// The application ID that a relay advertises, which stands for every application.
const RELAY: u32 = u32::MAX;

/// The applications that a node supports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Capabilities {
    /// Whether the node supports Rx.
    pub rx: bool,
    /// Whether the node supports Ru.
    pub ru: bool,
}

impl Capabilities {
    /// Supports Rx, and also Ru if `ru` is true.
    pub fn new(ru: bool) -> Self {
        Self { rx: true, ru }
    }

    /// The applications that this node shares with the sender of a CER or CEA (RFC 6733 clause
    /// 5.3).
    pub fn shared_with(self, message: &Message<'_>) -> Result<Self, Fault> {
        let avps = message.avps;
        let nested = avps.every(Code::VENDOR_APPLICATION_ID).flat_map(|group| group.members());
        let offered: Vec<u32> = (avps.chain(nested))
            .filter(|avp| {
                [Code::AUTH_APPLICATION_ID, Code::ACCT_APPLICATION_ID].contains(&avp.code)
            })
            .filter_map(|avp| avp.number().ok())
            .collect();
        let has = |application| offered.contains(&application) || offered.contains(&RELAY);
        let shared = Self { rx: self.rx && has(RX), ru: self.ru && has(RU) };
        if !shared.rx && !shared.ru {
            let why = "the peer offers no application that is served here";
            return Err(Fault::new(Outcome::NO_COMMON_APPLICATION, why));
        }
        let security = || avps.every(Code::INBAND_SECURITY_ID);
        if security().next().is_some() && security().all(|avp| avp.number() != Ok(0)) {
            let why = "the peer requires TLS, which is not supported; protect the path with IPsec";
            return Err(Fault::new(Outcome::NO_COMMON_SECURITY, why));
        }
        Ok(shared)
    }

    /// Adds the body of a CER or a CEA. There is no Origin-State-Id, since sessions outlive a
    /// restart.
    pub fn write(self, address: IpAddr, out: &mut Builder) {
        out.address(Code::HOST_IP_ADDRESS, address)
            .number(Code::VENDOR_ID, 0)
            .bytes(Code::PRODUCT_NAME, "rks")
            .number(Code::SUPPORTED_VENDOR_ID, THREE_GPP)
            .number(Code::SUPPORTED_VENDOR_ID, ETSI)
            .number(Code::SUPPORTED_VENDOR_ID, self.ru.then_some(ITU_T));
        // Some peers look for the application only inside the group, and some only outside it.
        for (is_supported, vendor, application) in [(self.rx, THREE_GPP, RX), (self.ru, ITU_T, RU)]
        {
            if is_supported {
                vendor_application(out, vendor, application)
                    .number(Code::AUTH_APPLICATION_ID, application);
            }
        }
    }
}
