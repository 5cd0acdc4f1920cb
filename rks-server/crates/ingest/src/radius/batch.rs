//! The requests that one commit will cover, and the replies that it will release.

use std::ops::Range;

use tokio::sync::oneshot;

use super::socket::Route;

/// A second's worth at the top rate. Past either limit requests go unanswered, and are sent again.
const MAX_BYTES: usize = 8 << 20;
const MAX_REQUESTS: usize = 65_536;

#[derive(Default)]
pub(super) struct Batch {
    /// The journal row.
    pub body: Vec<u8>,
    reply_bytes: Vec<u8>,
    replies: Vec<Reply>,
    probes: Vec<oneshot::Sender<()>>,
}

pub(super) struct Reply {
    /// The index of the socket that the request came to.
    pub socket: usize,
    pub route: Route,
    bytes: Range<usize>,
}

impl Batch {
    pub fn is_empty(&self) -> bool {
        self.replies.is_empty() && self.probes.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.body.len() + self.reply_bytes.len() >= MAX_BYTES || self.replies.len() >= MAX_REQUESTS
    }

    pub fn add_reply(&mut self, socket: usize, route: Route, write: impl FnOnce(&mut Vec<u8>)) {
        let start = self.reply_bytes.len();
        write(&mut self.reply_bytes);
        self.replies.push(Reply { socket, route, bytes: start..self.reply_bytes.len() });
    }

    pub fn add_probe(&mut self, probe: oneshot::Sender<()>) {
        self.probes.retain(|waiting| !waiting.is_closed());
        self.probes.push(probe);
    }

    pub fn replies(&self) -> &[Reply] {
        &self.replies
    }

    pub fn bytes_of(&self, reply: &Reply) -> &[u8] {
        &self.reply_bytes[reply.bytes.clone()]
    }

    pub fn confirm_probes(&mut self) {
        for probe in self.probes.drain(..) {
            // Its asker may have given up.
            let _ = probe.send(());
        }
    }

    /// Keeps the memory for the next batch.
    pub fn clear(&mut self) {
        self.body.clear();
        self.reply_bytes.clear();
        self.replies.clear();
        self.probes.clear();
    }
}
