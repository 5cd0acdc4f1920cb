//! A batch: the requests that one commit stores, and the replies to send after that commit.

use std::cell::{Cell, RefCell};
use std::ops::Range;

use tokio::sync::{Notify, oneshot};

use super::socket::Route;

/// The limits hold about one second of traffic at the highest throughput. When a batch reaches
/// either limit, further requests get no reply, and the elements retransmit them.
const MAX_BYTES: usize = 8 << 20;
const MAX_REQUESTS: usize = 65_536;

/// The batch that the readers fill while the committer is storing the previous batch.
#[derive(Default)]
pub(super) struct PendingBatch {
    batch: RefCell<Batch>,
    changed: Notify,
    is_closed: Cell<bool>,
}

impl PendingBatch {
    /// Lets `add` add to the batch, and wakes the committer.
    pub fn update(&self, add: impl FnOnce(&mut Batch)) {
        add(&mut self.batch.borrow_mut());
        self.changed.notify_one();
    }

    /// Tells the committer that nothing more will be added.
    pub fn close(&self) {
        self.is_closed.set(true);
        self.changed.notify_one();
    }

    /// Waits until the pending batch has content, and exchanges it for `batch`, whose memory the
    /// readers then reuse. Returns false once the pending batch is closed and empty.
    pub async fn take_into(&self, batch: &mut Batch) -> bool {
        loop {
            batch.clear();
            std::mem::swap(batch, &mut self.batch.borrow_mut());
            if !batch.is_empty() {
                return true;
            }
            if self.is_closed.get() {
                return false;
            }
            self.changed.notified().await;
        }
    }
}

/// A readiness check. It is signalled if its batch commits, and dropped if the commit fails.
pub(super) type Probe = oneshot::Sender<()>;

/// The requests of one commit, with their replies, which are already signed.
#[derive(Default)]
pub(super) struct Batch {
    /// The journal entries of the requests, which are stored as one row.
    pub body: Vec<u8>,
    reply_bytes: Vec<u8>,
    replies: Vec<Reply>,
    probes: Vec<Probe>,
}

pub(super) struct Reply {
    /// The index of the socket that received the request.
    pub socket: usize,
    pub route: Route,
    /// The position of the signed reply in the batch's `reply_bytes`.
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

    pub fn add_probe(&mut self, probe: Probe) {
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
            // The readiness check may have timed out already.
            let _ = probe.send(());
        }
    }

    /// Empties the batch, and keeps its memory for reuse.
    pub fn clear(&mut self) {
        self.body.clear();
        self.reply_bytes.clear();
        self.replies.clear();
        self.probes.clear();
    }
}
