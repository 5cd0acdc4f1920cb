//! Media-Component-Description and what it holds (TS 29.214 clauses 5.3.7 to 5.3.19).

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::diameter::{Avp, Avps, Builder, Code, Fault, Outcome};
use crate::direction::{Direction, EachWay};
use crate::filter::{Filter, FilterError};
use crate::sdp;

/// The maximum number of filters in a flow. Rx allows two, but Kamailio sends up to eight.
const MAX_FILTERS: usize = 16;

/// The maximum size in bytes of the SDP that is kept from one Codec-Data.
const MAX_SDP_LEN: usize = 4096;

/// A Media-Component-Description, which corresponds to one `m=` line.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the fields are the AVPs of the standard")]
pub struct Component {
    pub number: u32,
    pub flows: Vec<Flow>,
    pub application: Option<String>,
    pub media_type: Option<MediaType>,
    pub bandwidth_bps: EachWay<Option<u32>>,
    pub status: Option<FlowStatus>,
    pub priority: Option<u32>,
    pub rs_bps: Option<u32>,
    pub rr_bps: Option<u32>,
    pub codec_data: Vec<CodecData>,
}

/// A Media-Sub-Component. Its values take precedence over those of its component.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the fields are the AVPs of the standard")]
pub struct Flow {
    pub number: u32,
    pub filters: Vec<Filter>,
    pub status: Option<FlowStatus>,
    pub usage: Option<Usage>,
    pub bandwidth_bps: EachWay<Option<u32>>,
    pub priority: Option<u32>,
}

/// One side's SDP for one `m=` line.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CodecData {
    /// The direction in which the SDP was sent: upstream if the subscriber wrote it.
    pub travelled: Direction,
    /// Whether the SDP is an answer, rather than an offer or a description.
    pub is_answer: bool,
    /// The `m=` line, with its `a=` and `b=` lines.
    pub sdp: String,
}

/// The directions in which packets may pass.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[allow(missing_docs, reason = "the names are those of the standard")]
pub enum FlowStatus {
    EnabledUplink,
    EnabledDownlink,
    Enabled,
    Disabled,
    Removed,
}

/// Whether a flow carries media, RTCP reports or SIP signalling.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Usage {
    /// Sound, pictures or data.
    Media,
    /// Reports on the media.
    Rtcp,
    /// SIP.
    Signalling,
}

/// A media type, as named in SDP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
#[allow(missing_docs, reason = "the names are those of the standard")]
pub enum MediaType {
    Audio,
    Video,
    Data,
    Application,
    Control,
    Text,
    Message,
    Other,
}

impl MediaType {
    const NUMBERED: [(Self, &str); 7] = [
        (Self::Audio, "audio"),
        (Self::Video, "video"),
        (Self::Data, "data"),
        (Self::Application, "application"),
        (Self::Control, "control"),
        (Self::Text, "text"),
        (Self::Message, "message"),
    ];

    pub(crate) fn from_number(number: u32) -> Self {
        Self::NUMBERED.get(number as usize).map_or(Self::Other, |(kind, _)| *kind)
    }

    pub(crate) fn from_sdp(name: &str) -> Self {
        Self::NUMBERED
            .iter()
            .find(|(_, known)| *known == name)
            .map_or(Self::Other, |(kind, _)| *kind)
    }

    pub(crate) fn number(self) -> u32 {
        if self == Self::Other { u32::MAX } else { self as u32 }
    }
}

impl FlowStatus {
    /// Whether packets may pass this way (J.368 clause 7.1.1.3).
    pub(crate) fn enables(self, direction: Direction) -> bool {
        matches!(
            (self, direction),
            (Self::Enabled, _)
                | (Self::EnabledUplink, Direction::Upstream)
                | (Self::EnabledDownlink, Direction::Downstream)
        )
    }

    fn read(avps: Avps<'_>) -> Result<Option<Self>, Fault> {
        use FlowStatus::{Disabled, Enabled, EnabledDownlink, EnabledUplink, Removed};

        let Some(avp) = avps.optional(Code::FLOW_STATUS)? else { return Ok(None) };
        let status = [EnabledUplink, EnabledDownlink, Enabled, Disabled, Removed]
            .get(avp.number()? as usize);
        status.copied().map(Some).ok_or_else(|| avp.invalid("is above 4"))
    }
}

impl Component {
    pub(super) fn read(avps: Avps<'_>) -> Result<Self, Fault> {
        let flows = avps.every(Code::MEDIA_SUB_COMPONENT).map(|avp| Flow::read(avp.members()));
        let codec_data =
            avps.every(Code::CODEC_DATA).filter_map(|avp| CodecData::read(avp).transpose());
        Ok(Self {
            number: avps.required(Code::MEDIA_COMPONENT_NUMBER)?.number()?,
            flows: flows.collect::<Result<_, _>>()?,
            application: avps.label(Code::AF_APPLICATION_IDENTIFIER)?,
            media_type: avps.number(Code::MEDIA_TYPE)?.map(MediaType::from_number),
            bandwidth_bps: read_bandwidth(avps)?,
            status: FlowStatus::read(avps)?,
            priority: read_priority(avps)?,
            rs_bps: avps.number(Code::RS_BANDWIDTH)?,
            rr_bps: avps.number(Code::RR_BANDWIDTH)?,
            codec_data: codec_data.collect::<Result<_, _>>()?,
        })
    }

    pub(crate) fn write<'b>(&self, out: &'b mut Builder) -> &'b mut Builder {
        out.number(Code::MEDIA_COMPONENT_NUMBER, self.number);
        for flow in &self.flows {
            out.group(Code::MEDIA_SUB_COMPONENT, |out| flow.write(out));
        }
        out.maybe_bytes(Code::AF_APPLICATION_IDENTIFIER, self.application.as_ref())
            .number(Code::MEDIA_TYPE, self.media_type.map(MediaType::number));
        write_bandwidth(self.bandwidth_bps, out)
            .number(Code::FLOW_STATUS, self.status.map(|status| status as u32))
            .number(Code::RESERVATION_PRIORITY, self.priority)
            .number(Code::RS_BANDWIDTH, self.rs_bps)
            .number(Code::RR_BANDWIDTH, self.rr_bps);
        for CodecData { travelled, is_answer, sdp } in &self.codec_data {
            let link = if *travelled == Direction::Upstream { "uplink" } else { "downlink" };
            let role = if *is_answer { "answer" } else { "offer" };
            out.bytes(Code::CODEC_DATA, format!("{link}\n{role}\n{sdp}"));
        }
        out
    }
}

impl Flow {
    fn read(avps: Avps<'_>) -> Result<Self, Fault> {
        let mut filters = Vec::new();
        for avp in avps.every(Code::FLOW_DESCRIPTION) {
            let restricted =
                |error: FilterError| avp.fault(Outcome::FILTER_RESTRICTIONS, &error.to_string());
            let filter: Filter = String::from_utf8_lossy(avp.data).parse().map_err(restricted)?;
            filter.check_for_rx().map_err(restricted)?;
            if filters.len() == MAX_FILTERS {
                return Err(
                    avp.fault(Outcome::FILTER_RESTRICTIONS, "occurs more than 16 times in a flow")
                );
            }
            filters.push(filter);
        }
        Ok(Self {
            number: avps.required(Code::FLOW_NUMBER)?.number()?,
            filters,
            status: FlowStatus::read(avps)?,
            usage: avps.number(Code::FLOW_USAGE)?.map(|usage| match usage {
                1 => Usage::Rtcp,
                2 => Usage::Signalling,
                _ => Usage::Media,
            }),
            bandwidth_bps: read_bandwidth(avps)?,
            priority: read_priority(avps)?,
        })
    }

    fn write<'b>(&self, out: &'b mut Builder) -> &'b mut Builder {
        out.number(Code::FLOW_NUMBER, self.number);
        for filter in &self.filters {
            out.bytes(Code::FLOW_DESCRIPTION, filter.to_string());
        }
        out.number(Code::FLOW_STATUS, self.status.map(|status| status as u32))
            .number(Code::FLOW_USAGE, self.usage.map(|usage| usage as u32))
            .number(Code::RESERVATION_PRIORITY, self.priority);
        write_bandwidth(self.bandwidth_bps, out)
    }
}

impl CodecData {
    /// Returns `None` for a Codec-Data with no `m=` line, as in the AAR for a REGISTER.
    fn read(avp: Avp<'_>) -> Result<Option<Self>, Fault> {
        let text = String::from_utf8_lossy(avp.data);
        let sdp = sdp::sizing_lines(sdp::lines(&text));
        if !sdp::lines(&sdp).any(|line| line.starts_with("m=")) {
            return Ok(None);
        }
        let invalid = |why| avp.fault(Outcome::INVALID_SERVICE_INFORMATION, why);
        let mut heading = sdp::lines(&text).map(str::to_ascii_lowercase);
        let travelled = match heading.next().as_deref() {
            Some("uplink") => Direction::Upstream,
            Some("downlink") => Direction::Downstream,
            _ => return Err(invalid("must start with `uplink` or `downlink`")),
        };
        if sdp.len() > MAX_SDP_LEN {
            return Err(invalid("describes its formats in more than 4,096 bytes"));
        }
        Ok(Some(Self { travelled, is_answer: heading.next().as_deref() == Some("answer"), sdp }))
    }
}

fn read_bandwidth(avps: Avps<'_>) -> Result<EachWay<Option<u32>>, Fault> {
    let up = avps.number(Code::MAX_REQUESTED_BANDWIDTH_UL)?;
    Ok(EachWay { up, down: avps.number(Code::MAX_REQUESTED_BANDWIDTH_DL)? })
}

pub(crate) fn write_bandwidth(bps: EachWay<Option<u32>>, out: &mut Builder) -> &mut Builder {
    out.number(Code::MAX_REQUESTED_BANDWIDTH_UL, bps.up)
        .number(Code::MAX_REQUESTED_BANDWIDTH_DL, bps.down)
}

pub(crate) fn read_priority(avps: Avps<'_>) -> Result<Option<u32>, Fault> {
    let Some(avp) = avps.optional(Code::RESERVATION_PRIORITY)? else { return Ok(None) };
    match avp.number()? {
        priority @ ..=15 => Ok(Some(priority)),
        _ => Err(avp.invalid("is above 15")),
    }
}
