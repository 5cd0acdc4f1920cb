//! Finds where an event message deviates from its edition. A deviation never causes a message to be
//! rejected.

use std::fmt;

use crate::attribute::AttributeId;
use crate::edition::Edition;
use crate::element::ElementType;
use crate::event_type::EventType;
use crate::message::{Attribute, EventMessage};
use crate::text;
use crate::time::Zone;
use crate::tlv::SPLIT_LEN;
use crate::value::{Format, Value};

/// One deviation from the standard.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Deviation {
    /// A required attribute is absent.
    MissingAttribute(AttributeId),
    /// Attribute_Count differs from what follows the header.
    AttributeCount {
        /// The count in the header.
        declared: u16,
        /// The number of attributes that followed the header.
        found: usize,
    },
    /// Text is not right-justified with spaces, or not at its fixed width.
    Padding(AttributeId),
    /// The header's Element_ID is not right-justified with spaces.
    ElementIdPadding,
    /// Text holds bytes that had to be escaped.
    Escaped(AttributeId),
    /// An integer has this many bytes, which is not its standard width.
    IntegerWidth(AttributeId, usize),
    /// A value cannot be decoded in its format.
    Unreadable(AttributeId),
    /// The header's Time_Zone breaks its format.
    TimeZone(Zone),
    /// The header's Event_Time has a space for a leading zero.
    EventTimePadding,
}

impl Deviation {
    /// A stable name for the kind of deviation.
    pub fn code(&self) -> &'static str {
        match self {
            Self::MissingAttribute(_) => "missing_attribute",
            Self::AttributeCount { .. } => "attribute_count",
            Self::Padding(_) | Self::ElementIdPadding | Self::EventTimePadding => "padding",
            Self::Escaped(_) => "escaped_text",
            Self::IntegerWidth(..) => "integer_width",
            Self::Unreadable(_) => "unreadable_value",
            Self::TimeZone(_) => "time_zone",
        }
    }
}

impl fmt::Display for Deviation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::MissingAttribute(id) => write!(f, "{id} is missing"),
            Self::AttributeCount { declared, found } => {
                write!(f, "the header counts {declared} attributes, and {found} follow")
            }
            Self::Padding(id) => write!(f, "{id} is not right-justified at its standard width"),
            Self::ElementIdPadding => f.write_str("element_id is not right-justified with spaces"),
            Self::EventTimePadding => f.write_str("event_time has a space for a leading zero"),
            Self::Escaped(id) => write!(f, "{id} holds bytes that are not text"),
            Self::IntegerWidth(id, width) => write!(f, "{id} has {width} bytes"),
            Self::Unreadable(id) => write!(f, "{id} does not fit its format"),
            Self::TimeZone(zone) => write!(f, "the time zone \"{zone}\" is unreadable"),
        }
    }
}

impl EventMessage {
    /// Every deviation from the edition that the header names.
    pub fn deviations(&self) -> Vec<Deviation> {
        let mut found = Vec::new();
        if self.header.element_id != self.header.element_id.normalized() {
            found.push(Deviation::ElementIdPadding);
        }
        if self.header.time != self.header.time.zero_padded() {
            found.push(Deviation::EventTimePadding);
        }
        let unreadable_zone = self.header.zone.filter(|zone| zone.standard_offset().is_none());
        found.extend(unreadable_zone.map(Deviation::TimeZone));

        let (mut present, mut values, mut pieces) = (0u128, 0, 0);
        for attribute in self.attributes() {
            present |= 1u128.checked_shl(attribute.id.0).unwrap_or(0);
            values += 1;
            pieces += attribute.bytes.len().div_ceil(SPLIT_LEN).max(1);
            found.extend(check_value(attribute));
        }
        // No edition says whether a split value counts once or once for each piece.
        let declared = self.header.attribute_count;
        if ![values, pieces].contains(&usize::from(declared)) {
            found.push(Deviation::AttributeCount { declared, found: values });
        }
        let missing = self.required().filter(|id| present & 1 << id == 0);
        found.extend(missing.map(|id| Deviation::MissingAttribute(AttributeId(id))));
        found
    }

    fn required(&self) -> impl Iterator<Item = u32> {
        let (edition, in_2001) = (self.header.edition(), self.required_in(Edition::Etsi2001));
        // PacketCable 1.0 lies between the 2001 and 1.5 editions, so it requires only the
        // attributes that both require.
        let listed = self.required_in(edition).iter();
        let listed =
            listed.filter(move |id| edition != Edition::PacketCable10 || in_2001.contains(id));
        let description = self.header.status.is_known_error().then_some(&31);
        listed.chain(description).copied()
    }

    /// The numbers of the required attributes, from TS 101 909-10 clause 10, PacketCable 1.5 clause
    /// 9 and Multimedia clause 7.4.
    fn required_in(&self, edition: Edition) -> &'static [u32] {
        use Edition::{Etsi2001, Multimedia};
        use EventType as T;

        let from_cms = self.header.element_type == ElementType::CMS;
        let service = || self.text(AttributeId::SERVICE_NAME).unwrap_or_default();
        match (self.header.event_type, edition) {
            (T::SIGNALING_START, Etsi2001) if from_cms => &[37, 4, 5, 3],
            (T::SIGNALING_START, Etsi2001) => &[37, 4, 5, 23, 24],
            (T::SIGNALING_START, _) if from_cms => &[37, 5, 25, 3],
            (T::SIGNALING_START, _) => &[37, 5, 25, 24],
            (T::SIGNALING_STOP, Etsi2001) if from_cms => &[37, 3],
            (T::SIGNALING_STOP, Etsi2001) => &[37],
            (T::SIGNALING_STOP | T::CALL_DISCONNECT, _) => &[11],
            (T::CALL_ANSWER, Etsi2001) => &[5, 25, 16, 22],
            (T::CALL_ANSWER, _) => &[16],
            (T::DATABASE_QUERY, _) => &[6, 7, 5, 9],
            (T::INTERCONNECT_START, Etsi2001) => &[23, 24, 25],
            (T::INTERCONNECT_START, _) => &[24, 25],
            (T::INTERCONNECT_STOP, Etsi2001) => &[23, 24],
            (T::INTERCONNECT_STOP, _) => &[24],
            (T::QOS_RESERVE | T::QOS_COMMIT, Etsi2001) => &[26],
            (T::QOS_RESERVE, Multimedia) => &[32, 30, 50, 65],
            (T::QOS_COMMIT, Multimedia) => &[32, 30, 50],
            (T::QOS_RESERVE | T::QOS_COMMIT, _) => &[26, 30, 50],
            (T::QOS_RELEASE, Etsi2001) => &[30],
            (T::QOS_RELEASE, Multimedia) => &[30, 50, 66, 64, 73],
            (T::QOS_RELEASE, _) => &[30, 50],
            (T::SERVICE_INSTANCE, _) => match &*service() {
                "Call_Block" | "Acct_Auth_Code" => &[11],
                "Call_Forward" | "Three_Way_Call" => &[13, 16],
                "Call_Waiting" => &[13, 16, 14, 15, 5],
                "Repeat_Call" | "Return_Call" => &[16, 25, 4],
                _ => &[18],
            },
            (T::SERVICE_ACTIVATION | T::SERVICE_DEACTIVATION, Etsi2001) => &[18],
            (T::SERVICE_ACTIVATION, _) if service() == "Call_Forward" => &[16, 4, 17],
            (T::SERVICE_ACTIVATION, _) => &[18, 16],
            (T::SERVICE_DEACTIVATION, _) => &[18, 4, 16],
            (T::TIME_CHANGE, _) => &[38],
            (T::POLICY_REQUEST, _) => &[71, 70, 49],
            (T::POLICY_DELETE, _) => &[71, 68, 49],
            (T::POLICY_UPDATE, _) => &[71, 70, 69, 49],
            _ => &[],
        }
    }
}

fn check_value(attribute: Attribute<'_>) -> Option<Deviation> {
    let Attribute { id, bytes } = attribute;
    let format = id.format();
    let odd_width = format.width().is_some_and(|width| width != bytes.len());
    match format {
        Format::Bytes | Format::UnsignedOrBytes => None,
        Format::Text | Format::Padded(_) => {
            if matches!(text::unpad(bytes), std::borrow::Cow::Owned(_)) {
                return Some(Deviation::Escaped(id));
            }
            let misplaced = format != Format::Text && !text::is_right_justified(bytes);
            (odd_width || misplaced).then_some(Deviation::Padding(id))
        }
        _ if matches!(attribute.value(), Value::Bytes(_)) => Some(Deviation::Unreadable(id)),
        _ => odd_width.then_some(Deviation::IntegerWidth(id, bytes.len())),
    }
}
