//! This host's wall clock. The libraries have none, and are handed the time.

pub fn now() -> correlator::Time {
    jiff::Timestamp::now().into()
}
