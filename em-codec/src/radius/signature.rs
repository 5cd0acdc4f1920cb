//! The two signatures of a packet: its Authenticator (RFC 2866 section 3) and the
//! Message-Authenticator attribute (RFC 3579 section 3.2).

use hmac::{Hmac, KeyInit, Mac};
use md5::{Digest, Md5};

pub(super) const ZEROS: [u8; 16] = [0; 16];

/// Computes the Authenticator. `head` is Code, Identifier and Length. `seed` is the value of the
/// Authenticator field during the computation: zeros for a request, and the request's Authenticator
/// for a response.
pub(super) fn authenticator(
    head: &[u8],
    seed: &[u8],
    attributes: &[u8],
    secret: &[u8],
) -> [u8; 16] {
    let mut digest = Md5::new();
    [head, seed, attributes, secret].iter().for_each(|part| digest.update(part));
    digest.finalize().into()
}

/// `before` and `after` are the attribute bytes on either side of the signature's own value.
pub(super) fn message_authenticator(
    head: &[u8],
    seed: &[u8],
    (before, after): (&[u8], &[u8]),
    secret: &[u8],
) -> [u8; 16] {
    // HMAC takes a key of any length.
    let Ok(mut mac) = Hmac::<Md5>::new_from_slice(secret) else { return ZEROS };
    [head, seed, before, &ZEROS, after].iter().for_each(|part| mac.update(part));
    mac.finalize().into_bytes().into()
}
