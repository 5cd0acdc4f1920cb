//! Retransmit requests, which ask an element for missing events (TS 101 909-10 clause 14.1.3.2).
//!
//! A retransmit request is carried in an Accounting-Response, so it stays queued until the element
//! next sends a request.

use std::collections::{HashMap, HashSet, VecDeque};
use std::net::IpAddr;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::Result;
use config::{LiveSettings, Retransmit, Signals};
use correlator::Time;
use em_codec::EventTime;
use em_codec::radius::{Packet, RetransmitRequest};
use jiff::tz::Offset;
use store::Store;
use store::gaps::DueGap;
use tokio::time::timeout;
use tracing::debug;

const REFRESH_INTERVAL: Duration = Duration::from_millis(200);
const REFRESH_TIMEOUT: Duration = Duration::from_secs(10);

/// A cache of the sequence gaps that are due for a request, so that no reply waits for a query.
#[derive(Default)]
pub struct RetransmitRequests(Mutex<State>);

#[derive(Default)]
struct State {
    /// The requests that have not been sent, by the address of the element.
    waiting: HashMap<IpAddr, Vec<Queue>>,
    /// The gaps whose request has been sent but is not yet recorded in the database.
    sent: HashSet<i64>,
}

/// The unsent requests for one element.
struct Queue {
    element_id: String,
    /// `None` if the requests apply to the element whatever its type.
    element_type: Option<String>,
    /// Each request, with the ID of its gap.
    requests: VecDeque<(i64, RetransmitRequest)>,
}

impl RetransmitRequests {
    /// Removes the next request for an element that has an event in `packet`. If the packet has no
    /// event, a request for any element at `address` qualifies.
    pub(super) fn take(&self, address: IpAddr, packet: &Packet<'_>) -> Option<RetransmitRequest> {
        let State { waiting, sent } = &mut *self.lock();
        let queues = waiting.get_mut(&address)?;
        let headers: Vec<_> = packet.events().flatten().map(|event| event.header).collect();
        let is_addressed = |queue: &&mut Queue| {
            headers.is_empty()
                || headers.iter().any(|header| {
                    header.element_id.text() == queue.element_id
                        && queue.element_type.as_ref().is_none_or(|element_type| {
                            *element_type == header.element_type.to_string()
                        })
                })
        };
        let (gap, request) =
            queues.iter_mut().filter(is_addressed).find_map(|queue| queue.requests.pop_front())?;
        sent.insert(gap);
        Some(request)
    }

    /// Synchronizes the cache with the database at short intervals. Never returns.
    pub async fn refresh(&self, store: &Store, settings: &LiveSettings, signals: &Signals) {
        loop {
            let retransmit = settings.borrow().retransmit.clone();
            if let Ok(Err(error)) =
                timeout(REFRESH_TIMEOUT, self.synchronize(store, &retransmit)).await
            {
                debug!("cannot refresh the requests for missing events: {error:#}");
            }
            let _ = timeout(REFRESH_INTERVAL, signals.gaps_opened.notified()).await;
        }
    }

    /// Records the requests that were sent, and then reloads the gaps that are due.
    async fn synchronize(&self, store: &Store, settings: &Retransmit) -> Result<()> {
        let sent: Vec<_> = self.lock().sent.iter().copied().collect();
        if !sent.is_empty() {
            let unrecorded = store::gaps::record_requests(store, &sent, settings).await?;
            let mut state = self.lock();
            sent.iter().for_each(|gap| _ = state.sent.remove(gap));
            state.sent.extend(unrecorded);
        }
        let due = store::gaps::due_for_request(store, settings).await?;
        let State { waiting, sent } = &mut *self.lock();
        waiting.clear();
        for gap in due.into_iter().filter(|gap| !sent.contains(&gap.id)) {
            let entry = (gap.id, request_for(&gap));
            let queues = waiting.entry(gap.address.parse()?).or_default();
            let DueGap { element_id, element_type, .. } = gap;
            match queues.iter_mut().find(|queue| {
                (&queue.element_id, &queue.element_type) == (&element_id, &element_type)
            }) {
                Some(queue) => queue.requests.push_back(entry),
                None => queues.push(Queue { element_id, element_type, requests: [entry].into() }),
            }
        }
        Ok(())
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn request_for(gap: &DueGap) -> RetransmitRequest {
    if !gap.by_time {
        return RetransmitRequest::Sequence(gap.first as u32, gap.last as u32);
    }
    // Some events have an earlier time than their neighbours in the sequence, so each repeated
    // request starts further back.
    let margin_ms = 1000 * i64::from(gap.requests).pow(2);
    let event_time = |local: Time| EventTime::new(Offset::UTC.to_datetime(local.timestamp()));
    RetransmitRequest::Time(event_time(gap.from.plus_ms(-margin_ms)), event_time(gap.to))
}
