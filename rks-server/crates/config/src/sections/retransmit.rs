//! The `[retransmit]` section.

use correlator::Period;
use correlator::toml_file::Mistake;
use em_codec::radius::RetransmitIds;
use serde::Deserialize;

/// How elements are asked for missing events.
#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Retransmit {
    pub attempts: u8,
    /// The wait after the first request. The wait doubles after each further request.
    pub backoff: Period,
    /// The age at which a gap is marked as lost, whether or not retransmit requests were sent.
    pub lost_after: Period,
    time_attributes: [u8; 2],
    sequence_attributes: [u8; 2],
}

impl Default for Retransmit {
    fn default() -> Self {
        Self {
            // 1 + 2 + 4 + 8 s: an element that has the events answers the first request.
            attempts: 4,
            backoff: Period::from_seconds(1),
            // Long enough for an element to close and upload a file of its unsent events.
            lost_after: Period::from_seconds(3600),
            time_attributes: [33, 34],
            sequence_attributes: [35, 36],
        }
    }
}

impl Retransmit {
    pub fn ids(&self) -> RetransmitIds {
        RetransmitIds::new(self.time_attributes, self.sequence_attributes)
    }

    pub(crate) fn check(&self, text: &str) -> Result<(), Mistake> {
        let mut ids = [self.time_attributes, self.sequence_attributes].concat();
        ids.sort_unstable();
        ids.dedup();
        if ids.len() == 4 && ids[0] > 1 {
            return Ok(());
        }
        Err(Mistake::near(
            text,
            "_attributes",
            "the four retransmit attributes need four different numbers from 2 to 255",
        ))
    }
}
