//! The server is a binary, so its reader of `detail` files is compiled in here, over as much of
//! its surroundings as it uses.

#![allow(dead_code, reason = "only the events are looked at")]

#[path = "../../rks-server/src/files/detail.rs"]
mod detail;

use em_codec::Framing;

enum Item<'a> {
    Start(&'static str, Option<()>),
    Events(Framing, &'a [u8], Option<std::net::IpAddr>),
    Skipped(&'a str),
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

pub fn read_detail(bytes: &[u8], mut on_events: impl FnMut(Framing, &[u8])) {
    detail::is_start(bytes);
    let _ = detail::read(bytes, &mut |item| {
        if let Item::Events(framing, attributes, _) = item {
            on_events(framing, attributes);
        }
        Ok(())
    });
}
