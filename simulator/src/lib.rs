//! Stand-in network elements for the demo, the tests and the benchmark.
//!
//! [`Traffic`] makes up calls from a seed, and knows the record that each should become.
//! [`deliver`] sends their event messages as a CMS, a CMTS and an MGC would. [`load`] sends them
//! as fast as a server takes them. [`Pcscf`] and [`cmts::Cmts`] stand on either side of an
//! application manager.

mod calls;
mod clock;
pub mod cmts;
mod element;
mod expected;
mod files;
mod ims;
pub mod load;
mod network;
mod pcscf;
mod plan;
mod script;
mod standard_calls;
mod traffic;

pub use expected::{Expected, ExpectedOrigination, ExpectedParties};
pub use files::write_files;
pub use ims::{ImsReport, make_ims_calls, sample_call};
pub use network::{Delivery, DeliveryError, Report, deliver};
pub use pcscf::{Pcscf, RxError};
pub use traffic::{Emission, Fraud, Profile, Traffic};

/// One message of a stream, whose whole length is in the bytes `length_at` of its header.
fn read_message(
    stream: &mut impl std::io::Read,
    length_at: std::ops::Range<usize>,
    max_len: usize,
) -> std::io::Result<Vec<u8>> {
    let mut message = vec![0; length_at.end];
    stream.read_exact(&mut message)?;
    let length =
        message[length_at.clone()].iter().fold(0, |length, byte| length << 8 | usize::from(*byte));
    if !(length_at.end..=max_len).contains(&length) {
        return Err(std::io::Error::other("the peer speaks another protocol"));
    }
    message.resize(length, 0);
    stream.read_exact(&mut message[length_at.end..])?;
    Ok(message)
}
