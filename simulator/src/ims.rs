//! Simulated SIP calls, as a P-CSCF reports them to an application manager.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::{Duration, Instant};

use fastrand::Rng;
use pam::diameter::Command;
use pam::pcscf::Exchange;
use pam::rx::Request;
use serde::Serialize;

use crate::pcscf::{Pcscf, RxError};

/// Counters for a run of simulated calls.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct ImsReport {
    /// Calls that were begun.
    pub calls: u64,
    /// Requests that were refused.
    pub refusals: u64,
    /// Sessions that the application manager ended.
    pub aborts: u64,
}

/// A G.711 call at 20 ms from `subscriber`, who receives at `port`, with its answer.
pub fn sample_call(subscriber: IpAddr, port: u16, has_video: bool) -> Exchange {
    let far: IpAddr = match subscriber {
        IpAddr::V4(_) => Ipv4Addr::new(203, 0, 113, 7).into(),
        IpAddr::V6(_) => Ipv6Addr::new(0x2001, 0xdb8, 0xffff, 0, 0, 0, 0, 7).into(),
    };
    let describe = |address: IpAddr, port: u16| {
        let family = if address.is_ipv4() { 4 } else { 6 };
        let mut sdp = format!(
            "v=0\nc=IN IP{family} {address}\nm=audio {port} RTP/AVP 0\na=ptime:20\na=rtcp-mux\n"
        );
        if has_video {
            let port = port.wrapping_add(2);
            sdp += &format!(
                "m=video {port} RTP/AVP 96\nb=TIAS:512000\na=maxprate:60\na=rtpmap:96 H264/90000\n"
            );
        }
        sdp.parse().expect("this text has an m= line and a c= line")
    };
    let mut call = Exchange::new(describe(subscriber, port));
    call.answer = Some(describe(far, 30_000));
    call
}

/// Makes calls in real time, each a minute long at most, and returns when all have ended.
pub fn make_ims_calls(
    pcscf: &mut Pcscf,
    calls: u64,
    per_second: f64,
    seed: u64,
) -> Result<ImsReport, RxError> {
    let (mut rng, mut report, started) =
        (Rng::with_seed(seed), ImsReport::default(), Instant::now());
    let run = jiff::Timestamp::now().as_millisecond();
    // The scheduled requests, by time and session. `None` is the STR.
    let mut schedule: BTreeMap<(Duration, String), Option<Request>> = BTreeMap::new();
    loop {
        let next_call = (report.calls < calls)
            .then(|| Duration::from_secs_f64(report.calls as f64 / per_second));
        let next_step = schedule.keys().next().map(|(at, _)| *at);
        let Some(next) = next_call.into_iter().chain(next_step).min() else { return Ok(report) };
        let notices = pcscf.listen(next.saturating_sub(started.elapsed()))?;
        for (_, session) in notices.iter().filter(|(kind, _)| *kind == Command::ABORT) {
            report.aborts += 1;
            schedule.retain(|(_, other), _| other != session);
            schedule.insert((started.elapsed(), session.clone()), None);
        }
        if next_call == Some(next) {
            report.calls += 1;
            let session = format!("simulator;{run};{}", report.calls);
            for (after, step) in plan(&mut rng) {
                schedule.insert((next + after, session.clone()), step);
            }
        } else if let Some(((_, session), step)) = schedule.pop_first() {
            let done = match &step {
                Some(request) => pcscf.authorize(&session, request).map(drop),
                None => pcscf.terminate(&session),
            };
            match done {
                Err(RxError::Refused(_)) if step.is_some() => {
                    report.refusals += 1;
                    schedule.retain(|(_, other), step| *other != session || step.is_none());
                }
                Err(RxError::Refused(_)) => {}
                done => done?,
            }
        }
    }
}

/// One call's requests, each with its time from the start.
fn plan(rng: &mut Rng) -> Vec<(Duration, Option<Request>)> {
    let subscriber: IpAddr = match rng.u8(..10) {
        0 => Ipv6Addr::new(0x2001, 0xdb8, rng.u16(1..500), 0, 0, 0, 0, 1).into(),
        _ => Ipv4Addr::new(198, 51, 100, rng.u8(1..=250)).into(),
    };
    let call = sample_call(subscriber, 2 * rng.u16(20_000..30_000), rng.u8(..8) == 0);
    let mut offer = call.reserve();
    offer.icid = Some(format!("{:016x}", rng.u64(..)));
    match rng.u8(..25) {
        0 => offer.service_urn = Some("sos".to_owned()),
        1 | 2 => offer.priority = Some(rng.u32(11..=15)),
        _ => {}
    }
    let (ring, talk) =
        (Duration::from_millis(rng.u64(1000..6000)), Duration::from_millis(rng.u64(4000..54_000)));
    match rng.u8(..5) {
        0 => vec![(Duration::ZERO, Some(offer)), (ring, None)],
        _ => vec![(Duration::ZERO, Some(offer)), (ring, call.commit()), (ring + talk, None)],
    }
}
