//! The checks behind the fuzz targets, one function for each parser. A check passes arbitrary bytes
//! to its parser, takes whatever was parsed through the later stages, and panics if an invariant
//! does not hold. `fuzz/run` searches for input that makes a check panic.
//!
//! `events` has the checks for event messages, and `gates` has those for the application manager.
//! `journal` and `records` have the checks for the stored encodings. `seeds` generates valid input
//! for the search to start from.

mod events;
mod fixtures;
mod gates;
mod journal;
mod records;
mod seeds;

pub use self::events::{capture, detail_file, event, event_file, radius};
pub use self::gates::{cops, diameter, filter, sdp};
pub use self::journal::journal_block;
pub use self::records::{cdr_block, state_segment};
pub use self::seeds::seeds;

pub type Check = fn(&[u8]);

pub const TARGETS: [(&str, Check); 12] = [
    ("radius", radius),
    ("event", event),
    ("event_file", event_file),
    ("detail_file", detail_file),
    ("capture", capture),
    ("diameter", diameter),
    ("cops", cops),
    ("filter", filter),
    ("sdp", sdp),
    ("journal_block", journal_block),
    ("cdr_block", cdr_block),
    ("state_segment", state_segment),
];

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_seed_and_every_past_finding_passes() {
        let findings =
            include_str!("../findings.txt").lines().filter(|line| !line.starts_with('#'));
        let findings = findings
            .filter_map(|line| line.split_once(' '))
            .map(|(target, digits)| (target, hex::decode(digits).unwrap()));
        let inputs: Vec<_> = seeds().into_iter().chain(findings).collect();
        for (name, check) in TARGETS {
            let own = inputs.iter().filter(|(target, _)| *target == name);
            assert!(own.map(|(_, bytes)| check(bytes)).count() > 0, "{name} has no seed");
        }
    }
}
