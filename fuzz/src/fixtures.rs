//! Fixed values that both the checks and the seeds use.

use pam::diameter::{self, Identity};

pub(crate) fn bcid() -> em_codec::Bcid {
    em_codec::Bcid::from_bytes(&[0; 24]).expect("24 bytes")
}

pub(crate) fn identity() -> Identity {
    Identity { host: "a.example.net".to_owned(), realm: "example.net".to_owned() }
}

/// Encodes an AAR around the AVPs in `body`.
pub(crate) fn diameter_request(body: &diameter::Builder) -> Vec<u8> {
    identity().request(diameter::Command::AUTHORIZE, "session", &identity(), body)
}
