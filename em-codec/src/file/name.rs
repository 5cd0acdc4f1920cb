//! The standard names of event message files.

use super::header::{FileFormat, FileHeader};

/// The fields of a file's name that are not in its header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FileName {
    /// From 1 to 4. Priority 4 is the highest.
    pub priority: u8,
    /// Whether the file's events were sent before. Only a 1.5 name has this field.
    pub is_resent: bool,
}

/// The priority that PacketCable 1.5 suggests.
impl Default for FileName {
    fn default() -> Self {
        Self { priority: 3, is_resent: false }
    }
}

impl FileName {
    /// Reads `PKT-EM-time-priority-element-sequence.bin` or
    /// `PKT-EM_time_priority_type_element_sequence.bin`, ignoring any temporary prefix or suffix.
    pub fn parse(name: &str) -> Option<Self> {
        let rest = name.to_ascii_uppercase().split_once("PKT-EM")?.1.to_owned();
        let separator = rest.chars().next().filter(|first| matches!(first, '-' | '_'))?;
        let fields: Vec<_> = rest.split(separator).skip(1).collect();
        let (time, priority, is_resent) = match (separator, fields.as_slice()) {
            ('-', [time, priority, _, _, ..]) => (time, priority, false),
            ('_', [time, priority, record_type, _, _, ..]) => (time, priority, *record_type == "1"),
            _ => return None,
        };
        let priority = priority.parse().ok().filter(|priority| (1..=4).contains(priority))?;
        time.bytes().all(|byte| byte.is_ascii_digit()).then_some(Self { priority, is_resent })
    }

    /// The standard name of the file that has this header. Anything in the Element_ID that is not
    /// a letter or a digit becomes `0`.
    pub fn format(&self, header: &FileHeader) -> String {
        let plain = |bytes: &[u8]| -> String {
            bytes
                .iter()
                .map(|byte| if byte.is_ascii_alphanumeric() { char::from(*byte) } else { '0' })
                .collect()
        };
        let time = plain(&header.created.0[..14]);
        let element = plain(crate::text::trim(&header.element_id.to_bytes()));
        let (priority, sequence) = (self.priority, header.sequence.saturating_sub(1) % 999_999 + 1);
        match header.format {
            FileFormat::Etsi2001 => {
                format!("PKT-EM-{time}-{priority}-{element:0>8}-{sequence:06}.bin")
            }
            FileFormat::PacketCable15 => {
                format!(
                    "PKT-EM_{time}_{priority}_{}_{element:0>5}_{sequence:06}.bin",
                    u8::from(self.is_resent)
                )
            }
        }
    }
}
