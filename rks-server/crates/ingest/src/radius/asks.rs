//! Requests for missing events, waiting for a response to ride on (TS 101 909-10 clause 14.1.3.2).

use std::collections::{HashMap, HashSet, VecDeque};
use std::net::IpAddr;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::Result;
use config::{Live, Retransmit, Signals};
use correlator::Time;
use em_codec::EventTime;
use em_codec::radius::{Packet, RetransmitRequest};
use jiff::tz::Offset;
use store::Store;
use store::gaps::Due;
use tokio::time::timeout;
use tracing::debug;

const REFRESH: Duration = Duration::from_millis(200);

/// This instance's copy of the gaps that are due, so that answering never waits for a query.
#[derive(Default)]
pub struct Asks(Mutex<Board>);

#[derive(Default)]
struct Board {
    waiting: HashMap<IpAddr, Vec<Queue>>,
    /// Gaps that have been asked for, and that the database has yet to hear of.
    asked: HashSet<i64>,
}

/// The requests for one element in one role, or in any.
struct Queue {
    element_id: String,
    element_type: Option<String>,
    requests: VecDeque<(i64, RetransmitRequest)>,
}

impl Asks {
    /// The next request for an element that speaks in this packet. A packet with no event speaks
    /// for any element at its address.
    pub(super) fn take(&self, address: IpAddr, packet: &Packet<'_>) -> Option<RetransmitRequest> {
        let Board { waiting, asked } = &mut *self.lock();
        let queues = waiting.get_mut(&address)?;
        let speakers: Vec<_> = packet.events().flatten().map(|event| event.header).collect();
        let is_addressed = |queue: &&mut Queue| {
            speakers.is_empty()
                || speakers.iter().any(|header| {
                    header.element_id.text() == queue.element_id
                        && queue
                            .element_type
                            .as_ref()
                            .is_none_or(|role| *role == header.element_type.to_string())
                })
        };
        let (gap, request) =
            queues.iter_mut().filter(is_addressed).find_map(|queue| queue.requests.pop_front())?;
        asked.insert(gap);
        Some(request)
    }

    /// Keeps the copy and the database in step, for ever.
    pub async fn refresh(&self, store: &Store, settings: &Live, signals: &Signals) {
        loop {
            let retransmit = settings.borrow().retransmit.clone();
            if let Ok(Err(error)) =
                timeout(Duration::from_secs(10), self.exchange(store, &retransmit)).await
            {
                debug!("cannot refresh the requests for missing events: {error:#}");
            }
            let _ = timeout(REFRESH, signals.gaps_opened.notified()).await;
        }
    }

    async fn exchange(&self, store: &Store, settings: &Retransmit) -> Result<()> {
        let asked: Vec<_> = self.lock().asked.iter().copied().collect();
        if !asked.is_empty() {
            let unnoted = store::gaps::record_requests(store, &asked, settings).await?;
            let mut board = self.lock();
            asked.iter().for_each(|gap| _ = board.asked.remove(gap));
            board.asked.extend(unnoted);
        }
        let due = store::gaps::due_for_request(store, settings).await?;
        let Board { waiting, asked } = &mut *self.lock();
        waiting.clear();
        for gap in due.into_iter().filter(|gap| !asked.contains(&gap.id)) {
            let entry = (gap.id, request(&gap));
            let queues = waiting.entry(gap.address.parse()?).or_default();
            let Due { element_id, element_type, .. } = gap;
            match queues.iter_mut().find(|queue| {
                (&queue.element_id, &queue.element_type) == (&element_id, &element_type)
            }) {
                Some(queue) => queue.requests.push_back(entry),
                None => queues.push(Queue { element_id, element_type, requests: [entry].into() }),
            }
        }
        Ok(())
    }

    fn lock(&self) -> MutexGuard<'_, Board> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn request(gap: &Due) -> RetransmitRequest {
    if !gap.by_time {
        return RetransmitRequest::Sequence(gap.first as u32, gap.last as u32);
    }
    // Some events are stamped before their neighbours, so each repeat reaches further back.
    let reach_ms = 1000 * i64::from(gap.asks).pow(2);
    let stamp = |local: Time| EventTime::new(Offset::UTC.to_datetime(local.timestamp()));
    RetransmitRequest::Time(stamp(gap.from.plus_ms(-reach_ms)), stamp(gap.to))
}
