//! The zone and the error of each element's clock.

use em_codec::{Edition, ElementType, EventTime, Zone};
use jiff::Timestamp;
use jiff::tz::Offset;

use crate::profile::Profile;

/// How one element stamps its events.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Clock {
    /// The Time_Zone field, which a 2001 header lacks.
    pub zone: Option<Zone>,
    /// How far the clock is ahead of true time. The standards allow 100 ms either way.
    pub error_ms: i64,
    /// The UTC offset of local time, including any daylight saving.
    offset: Offset,
}

/// The clocks of a site's three elements.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Clocks {
    cms: Clock,
    cmts: Clock,
    mgc: Clock,
}

impl Clock {
    pub fn local_time(&self, reading: Timestamp) -> EventTime {
        EventTime::new(self.offset.to_datetime(reading))
    }
}

impl Clocks {
    pub fn new(profile: &Profile) -> Self {
        let clock = |standard_hours: i8, daylight_saving: bool, error_ms| {
            // A 2001 header has no zone, and a server takes it for UTC unless told otherwise.
            if profile.edition == Edition::Etsi2001 {
                return Clock { zone: None, error_ms, offset: Offset::UTC };
            }
            Clock {
                zone: Some(Zone::new(Offset::constant(standard_hours), daylight_saving)),
                error_ms,
                offset: Offset::constant(standard_hours + i8::from(daylight_saving)),
            }
        };
        if profile.varied_elements {
            Self {
                cms: clock(-5, true, 37),
                cmts: clock(0, false, -18),
                mgc: clock(-7, false, -54),
            }
        } else {
            let exact = clock(-5, false, 0);
            Self { cms: exact, cmts: exact, mgc: exact }
        }
    }

    pub fn of(&self, element: ElementType) -> &Clock {
        match element {
            ElementType::CMS => &self.cms,
            ElementType::CMTS => &self.cmts,
            _ => &self.mgc,
        }
    }
}
