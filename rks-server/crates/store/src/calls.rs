//! The correlator's reads and writes of calls. A pass takes a call out of the open calls, and then
//! puts it back, appends a revision to the feed, or does both.

use std::collections::BTreeMap;
use std::sync::Arc;

use correlator::cdr::{Key, Search};
use correlator::pass::{CallState, CallWriter, OpenCall, PublishedCall, Waiting};
use correlator::{Cdr, EventSet, Revision, Time};
use em_codec::Bcid;
use foldhash::HashMap;

use crate::compression::damaged;
use crate::correlation::CorrelatorTransaction;
use crate::error::Result;
use crate::links::{self, Linked};
use crate::open_calls::read::missing;
use crate::open_calls::table;
use crate::open_calls::value::{self, OpenValue};
use crate::records::directory::Weeks;
use crate::records::read::{self, Parts, Stored};
use crate::records::write::{self, NewRevisions};
use crate::state::Entry;
use crate::types::{self, Day};

/// What is stored of some calls. A call is decoded on demand, so that threads can share the work.
pub struct FetchedCalls {
    in_memory: HashMap<Bcid, Entry>,
    in_table: HashMap<Bcid, (Waiting, Vec<u8>)>,
    published: BTreeMap<Bcid, Stored>,
    /// For the calls that were not in memory, the calls that name them.
    named_by: BTreeMap<Bcid, Linked>,
}

impl FetchedCalls {
    pub fn call(&self, bcid: Bcid) -> Result<(CallState, Linked)> {
        let read = |Stored { record, events }: &Stored| -> Result<_> {
            Ok(PublishedCall { events: types::event_set(events)?, record: record.clone() })
        };
        let published = self.published.get(&bcid).map(read).transpose()?;
        let in_memory = self.in_memory.get(&bcid).map(OpenValue::of).transpose()?;
        let mut linked = self.named_by.get(&bcid).cloned().unwrap_or_default();
        in_memory.iter().flat_map(OpenValue::named_by).for_each(|by| linked.add_naming(by));
        let in_table = || self.in_table.get(&bcid).map(|(waiting, events)| (*waiting, &events[..]));
        let Some((waiting, events)) =
            in_memory.map(|call| (call.waiting, call.events)).or_else(in_table)
        else {
            return Ok((CallState::new(bcid, None, published), linked));
        };
        let open = OpenCall {
            events: match (events, &published) {
                ([], Some(published)) => published.events.clone(),
                ([], None) => EventSet::default(),
                (events, _) => types::event_set(events)?,
            },
            heard_ms: waiting.heard_ms,
            is_parked: waiting.wake_ms.is_none(),
            awaits_other_half: waiting.awaits_other_half,
        };
        Ok((CallState::new(bcid, Some(open), published), linked))
    }
}

/// What has to be written for some calls.
pub struct Writes {
    /// The calls that name the call that is being evaluated.
    named_by: Vec<Bcid>,
    /// Each call with its timer and its encoded value. A parked call has no timer.
    open: Vec<(Bcid, Option<i64>, Arc<[u8]>)>,
    /// How many of the calls in `open` are listed.
    listed: i64,
    revisions: NewRevisions,
    /// The calls whose stored revision is no longer the latest, each with the new position.
    replaced: Vec<(Bcid, i64)>,
    /// The calls whose record is unchanged, each with its new set of events.
    amended: Vec<(Bcid, Vec<u8>)>,
    buffer: Vec<u8>,
}

impl Writes {
    /// `week` is the partition of new revisions.
    pub fn new(week: Day) -> Self {
        Self {
            named_by: Vec::new(),
            open: Vec::new(),
            listed: 0,
            revisions: NewRevisions::new(week),
            replaced: Vec::new(),
            amended: Vec::new(),
            buffer: Vec::new(),
        }
    }

    /// Gives the links of the next call, which are kept with the call if it stays open.
    pub fn set_links(&mut self, linked: &Linked) {
        linked.naming().clone_into(&mut self.named_by);
    }

    fn add_open<'k>(
        &mut self,
        bcid: Bcid,
        key_of: impl Fn(&Search) -> Key<'k>,
        events: &EventSet,
        waiting: &Waiting,
    ) {
        self.buffer.clear();
        value::encode(waiting, &self.named_by, key_of, events, &mut self.buffer);
        self.open.push((bcid, waiting.wake_ms, self.buffer.as_slice().into()));
        self.listed += i64::from(waiting.is_listed);
    }
}

impl CallWriter for Writes {
    fn keep_open(&mut self, summary: &Cdr, events: &EventSet, waiting: &Waiting) {
        self.add_open(summary.bcid, |search| search.key(summary), events, waiting);
    }

    fn park(&mut self, bcid: Bcid, span: (Time, Time), events: &EventSet, waiting: &Waiting) {
        let key_of = |search: &Search| match search.column {
            "start_time" => Key::Time(span.0),
            "end_time" => Key::Time(span.1),
            _ => Key::Null,
        };
        self.add_open(bcid, key_of, events, waiting);
    }

    fn publish(&mut self, Revision { cdr, json, .. }: &Revision, events: &EventSet) {
        self.buffer.clear();
        events.encode(&mut self.buffer);
        self.revisions.add(cdr, json, &self.buffer, None);
        self.replaced.extend(cdr.replaces.and(cdr.position).map(|position| (cdr.bcid, position)));
    }

    fn amend(&mut self, bcid: Bcid, events: &EventSet) {
        let mut bytes = Vec::new();
        events.encode(&mut bytes);
        self.amended.push((bcid, bytes));
    }
}

/// Returns up to `limit` calls whose timers have expired. The caller knows that no timer expires
/// before `since_ms`.
pub async fn due(
    transaction: &mut CorrelatorTransaction<'_>,
    since_ms: i64,
    limit: usize,
) -> Result<Vec<Bcid>> {
    let now_ms = transaction.service_clock.elapsed_ms();
    let mut due = table::due(transaction.connection(), (since_ms, now_ms), limit).await?;
    due.extend(transaction.calls.due(now_ms).take(limit - due.len()));
    Ok(due)
}

/// Whether a call is open and in memory.
pub fn is_in_memory(transaction: &CorrelatorTransaction<'_>, bcid: Bcid) -> bool {
    transaction.calls.get(&bcid).is_some()
}

/// Removes these calls from the open calls, and fetches their latest revisions and their links.
pub async fn take(
    transaction: &mut CorrelatorTransaction<'_>,
    bcids: &[Bcid],
) -> Result<FetchedCalls> {
    let CorrelatorTransaction { sql, layout, calls, open_calls, .. } = transaction;
    let (mut in_memory, mut elsewhere) = (HashMap::default(), Vec::new());
    let mut maybe_published = Vec::new();
    for bcid in bcids {
        let Some(entry) = calls.take(bcid) else {
            elsewhere.push(*bcid);
            continue;
        };
        let waiting = OpenValue::of(&entry)?.waiting;
        *open_calls -= i64::from(waiting.is_listed);
        maybe_published.extend(waiting.is_published.then_some(*bcid));
        in_memory.insert(*bcid, entry);
    }
    let mut in_table = HashMap::default();
    for (bcid, waiting, events) in table::take(sql, &elsewhere).await? {
        *open_calls -= i64::from(waiting.is_listed);
        in_table.insert(bcid, (waiting, events));
    }
    let weeks = Weeks::of(sql, &[&elsewhere[..], &maybe_published].concat()).await?;
    let named_by = links::incoming(sql, layout, &weeks, &elsewhere).await?;
    elsewhere.retain(|bcid| in_table.get(bcid).is_none_or(|(waiting, _)| waiting.is_published));
    maybe_published.append(&mut elsewhere);
    let published = read::latest(sql, layout, &weeks, &maybe_published, Parts::Both).await?;
    Ok(FetchedCalls { in_memory, in_table, published, named_by })
}

/// Returns all the events of each of these calls, and leaves the calls as they are. Unknown BCIDs are
/// left out.
pub async fn read_sets(
    transaction: &mut CorrelatorTransaction<'_>,
    bcids: &[Bcid],
) -> Result<BTreeMap<Bcid, EventSet>> {
    let CorrelatorTransaction { sql, layout, calls, .. } = transaction;
    let mut sets = BTreeMap::new();
    for (bcid, entry) in bcids.iter().filter_map(|bcid| Some((*bcid, calls.get(bcid)?))) {
        sets.insert(bcid, types::event_set(OpenValue::of(entry)?.events)?);
    }
    for (bcid, events) in table::events(sql, &missing(bcids, &sets)).await? {
        sets.insert(bcid, types::event_set(&events)?);
    }
    let closed = missing(bcids, &sets);
    let weeks = Weeks::of(sql, &closed).await?;
    for (bcid, stored) in read::latest(sql, layout, &weeks, &closed, Parts::Events).await? {
        sets.insert(bcid, types::event_set(&stored.events)?);
    }
    Ok(sets)
}

/// Writes open calls and new revisions.
pub async fn write(transaction: &mut CorrelatorTransaction<'_>, writes: Writes) -> Result<()> {
    let CorrelatorTransaction { sql, layout, calls, open_calls, .. } = transaction;
    *open_calls += writes.listed;
    let mut parked = Vec::new();
    for (bcid, wake_ms, value) in &writes.open {
        match *wake_ms {
            Some(wake_ms) => calls.put(*bcid, Entry { wake_ms, value: value.clone() }),
            // A parked call is kept until it is purged, so it does not belong in memory.
            None => {
                let call =
                    OpenValue::decode(value, None).ok_or_else(|| damaged("a parked call"))?;
                parked.push((*bcid, call));
            }
        }
    }
    table::insert(sql, &parked).await?;
    write::update_latest(sql, layout, &writes.replaced, &writes.amended).await?;
    writes.revisions.write(sql).await
}

/// Moves open calls to the table, those that have been quiet longest first, until the rest take
/// about `max_bytes` of memory.
pub async fn limit_memory(
    transaction: &mut CorrelatorTransaction<'_>,
    max_bytes: usize,
) -> Result<()> {
    let (overflow, now_ms) =
        (transaction.calls.retire(max_bytes), transaction.service_clock.elapsed_ms());
    let mut calls = Vec::with_capacity(overflow.len());
    for (bcid, entry) in &overflow {
        let mut call = OpenValue::of(entry)?;
        // The next search for due calls in the table may start at the present time.
        call.waiting.wake_ms = Some(entry.wake_ms.max(now_ms));
        calls.push((*bcid, call));
    }
    table::insert(transaction.connection(), &calls).await
}

/// Makes some of the calls in memory due now. The caller does the same for the table.
pub(crate) fn wake_in_memory(
    transaction: &mut CorrelatorTransaction<'_>,
    is_wanted: impl Fn(&OpenValue<'_>) -> bool,
) -> Result<()> {
    let wake_ms = transaction.service_clock.elapsed_ms();
    let mut woken = Vec::new();
    for (bcid, entry) in transaction.calls.iter() {
        if is_wanted(&OpenValue::of(entry)?) {
            woken.push((*bcid, Entry { wake_ms, value: entry.value.clone() }));
        }
    }
    woken.into_iter().for_each(|(bcid, entry)| transaction.calls.put(bcid, entry));
    Ok(())
}

/// The calls that have a timer and already have a revision.
pub(crate) async fn open_and_published(
    transaction: &mut CorrelatorTransaction<'_>,
) -> Result<Vec<Bcid>> {
    let query =
        sqlx::query_scalar("SELECT bcid FROM open_calls WHERE published AND wake_ms IS NOT NULL");
    let in_table: Vec<Vec<u8>> = query.fetch_all(transaction.connection()).await?;
    let mut all = in_table.iter().map(|bytes| types::bcid(bytes)).collect::<Result<Vec<_>>>()?;
    for (bcid, entry) in transaction.calls.iter() {
        all.extend(OpenValue::of(entry)?.waiting.is_published.then_some(*bcid));
    }
    Ok(all)
}
