//! This host's wall clock. The libraries never read a clock, and take the time as an argument.

pub fn now() -> correlator::Time {
    jiff::Timestamp::now().into()
}
