//! Result codes (RFC 6733 clause 7.1, TS 29.214 clause 5.5, Q.3223 clause 9.2).

use std::fmt;

use super::builder::Builder;
use super::code::{Code, ETSI, THREE_GPP};

/// A Result-Code, or an Experimental-Result.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Outcome {
    /// The number.
    pub code: u32,
    /// 0 for a Result-Code.
    pub vendor: u32,
}

macro_rules! outcomes {
    ($($vendor:tt $code:literal $constant:ident,)*) => {
        impl Outcome {
            $(#[doc = stringify!($code)] pub const $constant: Self = Self { code: $code, vendor: $vendor };)*

            fn name(self) -> Option<&'static str> {
                match self {
                    $(Self::$constant => Some(stringify!($constant)),)*
                    _ => None,
                }
            }
        }
    };
}

outcomes! {
    0         2001 SUCCESS,
    0         2002 LIMITED_SUCCESS,
    0         3001 COMMAND_UNSUPPORTED,
    0         3002 UNABLE_TO_DELIVER,
    0         3004 TOO_BUSY,
    0         3007 APPLICATION_UNSUPPORTED,
    0         3008 INVALID_HDR_BITS,
    0         3010 UNKNOWN_PEER,
    0         5001 AVP_UNSUPPORTED,
    0         5002 UNKNOWN_SESSION_ID,
    0         5004 INVALID_AVP_VALUE,
    0         5005 MISSING_AVP,
    0         5009 AVP_TOO_OFTEN,
    0         5010 NO_COMMON_APPLICATION,
    0         5011 UNSUPPORTED_VERSION,
    0         5012 UNABLE_TO_COMPLY,
    0         5014 INVALID_AVP_LENGTH,
    0         5015 INVALID_MESSAGE_LENGTH,
    0         5017 NO_COMMON_SECURITY,
    THREE_GPP 4100 USER_DATA_NOT_AVAILABLE,
    THREE_GPP 5001 USER_UNKNOWN,
    THREE_GPP 5061 INVALID_SERVICE_INFORMATION,
    THREE_GPP 5062 FILTER_RESTRICTIONS,
    THREE_GPP 5063 REQUESTED_SERVICE_NOT_AUTHORIZED,
    THREE_GPP 5065 IP_CAN_SESSION_NOT_AVAILABLE,
    ETSI      4001 SYSTEM_UNAVAILABLE,
}

impl Outcome {
    /// Whether the request succeeded, in whole or in part.
    pub fn is_success(self) -> bool {
        self.code / 1000 == 2
    }

    /// Whether the same request could succeed later.
    pub fn is_transient(self) -> bool {
        self.code / 1000 == 4 || [Self::TOO_BUSY, Self::UNABLE_TO_DELIVER].contains(&self)
    }

    pub(super) fn is_protocol_error(self) -> bool {
        self.vendor == 0 && self.code / 1000 == 3
    }

    pub(super) fn write(self, out: &mut Builder) {
        match self.vendor {
            0 => out.number(Code::RESULT_CODE, self.code),
            vendor => out.group(Code::EXPERIMENTAL_RESULT, |out| {
                out.number(Code::VENDOR_ID, vendor)
                    .number(Code::EXPERIMENTAL_RESULT_CODE, self.code)
            }),
        };
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.code)?;
        self.name().map_or(Ok(()), |name| write!(f, " {name}"))
    }
}

/// Why a request is refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{outcome}: {message}")]
pub struct Fault {
    /// The result to answer with.
    pub outcome: Outcome,
    /// A human-readable description, which is sent as Error-Message.
    pub message: String,
    details: Builder,
}

impl Fault {
    /// A refusal without a Failed-AVP.
    pub fn new(outcome: Outcome, message: impl Into<String>) -> Self {
        Self { outcome, message: message.into(), details: Builder::default() }
    }

    pub(super) fn with_failed_avp(self, failed: Builder) -> Self {
        self.with(Code::FAILED_AVP, &failed)
    }

    /// Adds a group to the answer.
    pub(crate) fn with(mut self, code: Code, members: &Builder) -> Self {
        self.details.group(code, |out| out.append(members));
        self
    }
}

/// The content of an answer, apart from the fields that are copied from its request.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Reply {
    /// The result.
    pub outcome: Outcome,
    /// The AVPs that accompany the result.
    pub avps: Builder,
}

impl From<Outcome> for Reply {
    fn from(outcome: Outcome) -> Self {
        Self { outcome, avps: Builder::default() }
    }
}

impl From<Fault> for Reply {
    fn from(Fault { outcome, message, details }: Fault) -> Self {
        let mut reply = Self::from(outcome);
        reply.avps.bytes(Code::ERROR_MESSAGE, message).append(&details);
        reply
    }
}
