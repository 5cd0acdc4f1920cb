//! The server is a binary, so its readers of captures and `detail` files are compiled in here,
//! over as much of their surroundings as they use.

#![allow(dead_code, reason = "only the events are looked at")]

#[path = "../../rks-server/crates/ingest/src/files/capture/mod.rs"]
mod capture;
#[path = "../../rks-server/crates/ingest/src/files/class.rs"]
mod class;
#[path = "../../rks-server/crates/ingest/src/files/detail/mod.rs"]
mod detail;

use em_codec::Framing;

use self::class::{Class, Span};

enum Item<'a> {
    Start(&'static str, Option<()>),
    Events(Framing, &'a [u8], Option<std::net::IpAddr>),
    Counted(Class, Span),
}

type Sink<'s> = &'s mut dyn FnMut(Item<'_>) -> anyhow::Result<()>;

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error("{0}")]
    Truncated(String),
    #[error(transparent)]
    Read(#[from] std::io::Error),
    #[error(transparent)]
    Sink(#[from] anyhow::Error),
}

pub fn read_detail(bytes: &[u8], on_events: impl FnMut(Framing, &[u8])) {
    detail::is_start(bytes);
    let _ = detail::read(bytes, bytes, &mut events_to(on_events));
}

pub fn read_capture(bytes: &[u8], on_events: impl FnMut(Framing, &[u8])) {
    let _ = capture::read(bytes, &|_, _| true, &mut events_to(on_events));
}

fn events_to(
    mut on_events: impl FnMut(Framing, &[u8]),
) -> impl FnMut(Item<'_>) -> anyhow::Result<()> {
    move |item| {
        if let Item::Events(framing, attributes, _) = item {
            on_events(framing, attributes);
        }
        Ok(())
    }
}
