//! The correlator's side of the call tables. A call is taken out of `open_calls`, and then goes
//! back there, or on to `cdrs`, or both.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use correlator::{Cdr, EventSet, Revision, Time, number_key};
use em_codec::Bcid;
use sqlx::Row;
use sqlx::postgres::PgRow;

use super::copy::Rows;
use super::ledger::Ledger;
use super::types::{self, Day, keys};

/// The columns that both tables start with, in the order that [`write_shared`] writes them.
macro_rules! shared_columns {
    () => {
        "start_time, end_time, duration_ms, cause, priority, billable, answered, calling, called, charge,
         kind, status, category, direction, trunk_group, icid, subscriber, reservation_priority, elements, bcid, events"
    };
}
pub(super) use shared_columns;

const SHARED_COLUMNS: i16 = 21;

/// A call as `open_calls` held it.
pub struct Open {
    pub events: EventSet,
    pub heard_ms: Option<i64>,
    /// Whether the rules made no record of it.
    pub is_shelved: bool,
}

/// A call's latest revision, and the events that made it.
pub struct Published {
    pub events: EventSet,
    pub record: String,
}

/// What the tables had of some calls. A row is decoded on demand, while the database works on.
pub struct Taken {
    open: BTreeMap<Bcid, PgRow>,
    published: BTreeMap<Bcid, PgRow>,
}

impl Taken {
    pub fn open(&self, bcid: Bcid) -> Result<Option<Open>> {
        let Some(row) = self.open.get(&bcid) else { return Ok(None) };
        Ok(Some(Open {
            events: types::event_set(row.try_get(1)?)?,
            heard_ms: row.try_get(2)?,
            is_shelved: row.try_get(3)?,
        }))
    }

    pub fn published(&self, bcid: Bcid) -> Result<Option<Published>> {
        let Some(row) = self.published.get(&bcid) else { return Ok(None) };
        let record = types::json_text(row, "record")?.to_owned();
        Ok(Some(Published { events: types::event_set(row.try_get("events")?)?, record }))
    }
}

/// How a call waits in `open_calls`.
pub struct Waiting {
    pub heard_ms: Option<i64>,
    pub wake_ms: Option<i64>,
    pub is_published: bool,
    pub is_listed: bool,
}

/// What a lot of calls has to write.
#[derive(Default)]
pub struct Writes {
    open: Rows,
    listed: i64,
    revisions: Rows,
    superseded: Vec<Bcid>,
    amended: Vec<(Bcid, Vec<u8>)>,
}

impl Writes {
    pub fn keep_open(&mut self, summary: &Cdr, events: &EventSet, waiting: &Waiting) {
        let is_up = summary.disconnect_time.or(summary.end_time).is_none();
        write_shared(self.open.row(SHARED_COLUMNS + 5), summary, events)
            .time(summary.answer_time.filter(|_| is_up));
        self.finish_open(waiting);
    }

    /// Keeps events of which the rules make no record, in case more come or the rules change.
    pub fn shelve(&mut self, bcid: Bcid, span: (Time, Time), events: &EventSet, waiting: &Waiting) {
        let row = self.open.row(SHARED_COLUMNS + 5).time(Some(span.0)).time(Some(span.1));
        for _ in 2..SHARED_COLUMNS - 2 {
            row.bigint(None);
        }
        row.bytes(Some(bcid.as_bytes())).with(|out| events.encode(out)).time(None);
        self.finish_open(waiting);
    }

    pub fn publish(&mut self, week: Day, revision: &Revision, events: &EventSet) {
        let cdr = &revision.cdr;
        write_shared(self.revisions.row(SHARED_COLUMNS + 5), cdr, events)
            .day(week)
            .bigint(cdr.position)
            .integer(cdr.revision)
            .boolean(Some(true))
            .bytes(Some(&revision.json));
        self.superseded.extend(cdr.replaces.map(|_| cdr.bcid));
    }

    /// Stores a changed set that left the record as it was.
    pub fn amend(&mut self, bcid: Bcid, events: &EventSet) {
        let mut bytes = Vec::new();
        events.encode(&mut bytes);
        self.amended.push((bcid, bytes));
    }

    fn finish_open(&mut self, waiting: &Waiting) {
        self.listed += i64::from(waiting.is_listed);
        (self.open.bigint(waiting.heard_ms).bigint(waiting.wake_ms))
            .boolean(Some(waiting.is_published))
            .boolean(Some(waiting.is_listed));
    }
}

impl Ledger<'_> {
    /// Up to `limit` calls whose time has come. None is due before `since_ms`, and saying so
    /// spares the index's dead entries.
    pub async fn due(&mut self, since_ms: i64, limit: usize) -> Result<Vec<Bcid>> {
        let query =
            "SELECT bcid FROM open_calls WHERE wake_ms BETWEEN $1 AND $2 ORDER BY wake_ms LIMIT $3";
        let query =
            sqlx::query(query).bind(since_ms).bind(self.clock.elapsed_ms()).bind(limit as i64);
        let rows = query.fetch_all(self.connection()).await?;
        rows.iter().map(|row| types::bcid(row.try_get(0)?)).collect()
    }

    /// Takes these calls out, as far as they are open, and finds their latest revisions.
    pub async fn take_calls(&mut self, bcids: &[Bcid]) -> Result<Taken> {
        const TAKE: &str = "
            DELETE FROM open_calls WHERE bcid = ANY($1)
            RETURNING bcid, events, heard_ms, wake_ms IS NULL, listed, published";
        const FIND: &str = "SELECT bcid, events, record FROM cdrs WHERE bcid = ANY($1) AND latest";
        let open = self.rows_of(TAKE, bcids).await?;
        self.open_calls -= open.values().filter(|row| row.get(4)).count() as i64;
        let mut maybe_published = bcids.to_vec();
        maybe_published.retain(|bcid| open.get(bcid).is_none_or(|row| row.get(5)));
        Ok(Taken { published: self.rows_of(FIND, &maybe_published).await?, open })
    }

    pub async fn write(&mut self, writes: Writes) -> Result<()> {
        if !writes.superseded.is_empty() {
            let query =
                sqlx::query("UPDATE cdrs SET latest = false WHERE bcid = ANY($1) AND latest");
            query.bind(keys(&writes.superseded)).execute(self.connection()).await?;
        }
        for (bcid, events) in &writes.amended {
            let query = sqlx::query("UPDATE cdrs SET events = $2 WHERE bcid = $1 AND latest");
            query.bind(bcid.as_bytes()).bind(events).execute(self.connection()).await?;
        }
        const INTO_OPEN: &str = concat!(
            "COPY open_calls (",
            shared_columns!(),
            ", talking_since, heard_ms, wake_ms, published, listed) FROM STDIN (FORMAT binary)"
        );
        const INTO_CDRS: &str = concat!(
            "COPY cdrs (",
            shared_columns!(),
            ", week, position, revision, latest, record) FROM STDIN (FORMAT binary)"
        );
        self.open_calls += writes.listed;
        writes.open.send(self.connection(), INTO_OPEN).await?;
        writes.revisions.send(self.connection(), INTO_CDRS).await
    }

    /// Each pair is a BCID that was named, and the call that named it.
    pub async fn link(&mut self, links: &BTreeSet<(Bcid, Bcid)>) -> Result<()> {
        let mut rows = Rows::default();
        for (related, bcid) in links {
            rows.row(3).day(self.week).bytes(Some(related.as_bytes())).bytes(Some(bcid.as_bytes()));
        }
        let copy = "COPY call_links (week, related, bcid) FROM STDIN (FORMAT binary)";
        rows.send(self.connection(), copy).await
    }

    async fn rows_of(
        &mut self,
        query: &'static str,
        bcids: &[Bcid],
    ) -> Result<BTreeMap<Bcid, PgRow>> {
        if bcids.is_empty() {
            return Ok(BTreeMap::new());
        }
        let rows = sqlx::query(query).bind(keys(bcids)).fetch_all(self.connection()).await?;
        rows.into_iter().map(|row| Ok((types::bcid(row.try_get(0)?)?, row))).collect()
    }
}

/// Trunk group 42 is sent as `0042` by some elements and as `42` by others.
pub(super) fn trunk_key(number: &str) -> &str {
    number.trim_start_matches('0')
}

fn write_shared<'r>(row: &'r mut Rows, cdr: &Cdr, events: &EventSet) -> &'r mut Rows {
    row.time(Some(cdr.start_time))
        .time(cdr.end_time)
        .bigint(cdr.duration_ms)
        .bigint(cdr.termination_cause.map(|cause| cause.code.into()))
        .integer(Some(cdr.priority.into()))
        .boolean(Some(cdr.billable))
        .boolean(Some(cdr.answered));
    for number in [&cdr.calling_number, &cdr.called_number, &cdr.charge_number] {
        row.bytes(number.as_deref().map(number_key).as_deref());
    }
    row.bytes(Some(&*cdr.kind))
        .bytes(Some(cdr.status.as_str()))
        .bytes(cdr.category.as_ref())
        .bytes(cdr.direction.map(|direction| direction.as_str()))
        .bytes(cdr.trunk_group.as_ref().map(|group| trunk_key(&group.number)))
        .bytes(cdr.icid.as_ref())
        .bytes(cdr.subscriber.as_ref())
        .bigint(cdr.reservation_priority.map(i64::from))
        .texts(cdr.elements.iter().map(|element| element.id.as_typed().to_string()))
        .bytes(Some(cdr.bcid.as_bytes()))
        .with(|out| events.encode(out))
}
