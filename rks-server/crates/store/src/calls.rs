//! The correlator's reads and writes of the call tables. A pass deletes a call from `open_calls`,
//! and then writes it to `open_calls` again, to `cdrs`, or to both.
//!
//! Apart from the search keys and the events, `open_calls` has these columns:
//!
//! | Column | Meaning |
//! |---|---|
//! | `heard_ms` | When the call's last new event arrived, on the service clock |
//! | `wake_ms` | When the call's timer expires, on the service clock. Null for a parked call |
//! | `talking_since` | The time of the answer, until the call ends |
//! | `published` | Whether the call already has a revision in `cdrs` |
//! | `listed` | Whether the API and the console list the call as open |
//! | `other_half_changed` | Whether the call is open only because its other half has new events |

use std::collections::BTreeMap;
use std::sync::LazyLock;

use correlator::cdr::{FIELDS, Key, Search};
use correlator::pass::{CallState, CallWriter, OpenCall, PublishedCall, Waiting};
use correlator::{Cdr, EventSet, Revision, Time};
use em_codec::Bcid;
use sqlx::Row;
use sqlx::postgres::PgRow;

use crate::copy::Rows;
use crate::correlation::CorrelatorTransaction;
use crate::error::Result;
use crate::index_keys::Aliases;
use crate::types::{self, Day, keys};

/// The searchable fields, each of which has a column in both tables.
static SEARCHES: LazyLock<Vec<&Search>> =
    LazyLock::new(|| FIELDS.iter().filter_map(|field| field.search.as_ref()).collect());

/// The columns that both tables have, in the order that [`start_row`] writes them.
pub(crate) static SHARED_COLUMNS: LazyLock<String> = LazyLock::new(|| {
    let columns = SEARCHES.iter().map(|search| search.column).chain(["bcid", "events"]);
    Vec::from_iter(columns).join(", ")
});

const OPEN_COLUMNS: [&str; 6] =
    ["talking_since", "heard_ms", "wake_ms", "published", "listed", "other_half_changed"];
const CDR_COLUMNS: [&str; 5] = ["week", "position", "revision", "latest", "record"];

/// The stored rows of some calls. A row is decoded on demand, so that PostgreSQL can run the next
/// statement meanwhile.
pub struct FetchedCalls {
    open: BTreeMap<Bcid, PgRow>,
    published: BTreeMap<Bcid, PgRow>,
}

impl FetchedCalls {
    pub fn call(&self, bcid: Bcid) -> Result<CallState> {
        Ok(CallState::new(bcid, self.open(bcid)?, self.published(bcid)?))
    }

    fn open(&self, bcid: Bcid) -> Result<Option<OpenCall>> {
        let Some(row) = self.open.get(&bcid) else { return Ok(None) };
        Ok(Some(OpenCall {
            events: types::event_set(row.try_get(1)?)?,
            heard_ms: row.try_get(2)?,
            is_parked: row.try_get(3)?,
            awaits_other_half: row.try_get(6)?,
        }))
    }

    fn published(&self, bcid: Bcid) -> Result<Option<PublishedCall>> {
        let Some(row) = self.published.get(&bcid) else { return Ok(None) };
        let record = types::json_text(row, "record")?.to_owned();
        Ok(Some(PublishedCall { events: types::event_set(row.try_get("events")?)?, record }))
    }
}

/// The rows that a chunk of calls has to write.
pub struct Writes {
    /// The partition of new revisions.
    week: Day,
    /// Rows for `open_calls`.
    open: Rows,
    /// How many of the rows in `open` are listed.
    listed: i64,
    /// Rows for `cdrs`.
    revisions: Rows,
    /// The calls whose stored revision is no longer the latest.
    superseded: Vec<Bcid>,
    /// The calls whose record is unchanged, each with its new set of events.
    amended: Vec<(Bcid, Vec<u8>)>,
    aliases: Aliases,
}

impl Writes {
    pub fn new(week: Day) -> Self {
        Self {
            week,
            open: Rows::default(),
            listed: 0,
            revisions: Rows::default(),
            superseded: Vec::new(),
            amended: Vec::new(),
            aliases: Aliases::default(),
        }
    }

    fn finish_open(&mut self, waiting: &Waiting) {
        self.listed += i64::from(waiting.is_listed);
        (self.open.time(waiting.talking_since).bigint(waiting.heard_ms).bigint(waiting.wake_ms))
            .boolean(Some(waiting.is_published))
            .boolean(Some(waiting.is_listed))
            .boolean(Some(waiting.awaits_other_half));
    }
}

impl CallWriter for Writes {
    fn keep_open(&mut self, summary: &Cdr, events: &EventSet, waiting: &Waiting) {
        let key = |search: &Search| search.key(summary);
        start_row(&mut self.open, &OPEN_COLUMNS, key, summary.bcid, events);
        self.finish_open(waiting);
    }

    fn park(&mut self, bcid: Bcid, span: (Time, Time), events: &EventSet, waiting: &Waiting) {
        let key = |search: &Search| match search.column {
            "start_time" => Key::Time(span.0),
            "end_time" => Key::Time(span.1),
            _ => Key::Null,
        };
        start_row(&mut self.open, &OPEN_COLUMNS, key, bcid, events);
        self.finish_open(waiting);
    }

    fn publish(&mut self, revision: &Revision, events: &EventSet) {
        let cdr = &revision.cdr;
        start_row(&mut self.revisions, &CDR_COLUMNS, |search| search.key(cdr), cdr.bcid, events)
            .day(self.week)
            .bigint(cdr.position)
            .integer(cdr.revision)
            .boolean(Some(true))
            .bytes(Some(&revision.json));
        self.aliases.add(cdr, self.week);
        self.superseded.extend(cdr.replaces.map(|_| cdr.bcid));
    }

    fn amend(&mut self, bcid: Bcid, events: &EventSet) {
        let mut bytes = Vec::new();
        events.encode(&mut bytes);
        self.amended.push((bcid, bytes));
    }
}

/// Returns up to `limit` calls whose timers have expired. The caller knows that no timer expires
/// before `since_ms`, which lets the scan skip the dead entries at the start of the index.
pub async fn due(
    transaction: &mut CorrelatorTransaction<'_>,
    since_ms: i64,
    limit: usize,
) -> Result<Vec<Bcid>> {
    let query =
        "SELECT bcid FROM open_calls WHERE wake_ms BETWEEN $1 AND $2 ORDER BY wake_ms LIMIT $3";
    let query = sqlx::query(query)
        .bind(since_ms)
        .bind(transaction.service_clock.elapsed_ms())
        .bind(limit as i64);
    let rows = query.fetch_all(transaction.connection()).await?;
    rows.iter().map(|row| types::bcid(row.try_get(0)?)).collect()
}

/// Removes these calls from `open_calls`, and fetches their latest revisions.
pub async fn take(
    transaction: &mut CorrelatorTransaction<'_>,
    bcids: &[Bcid],
) -> Result<FetchedCalls> {
    const TAKE: &str = "
        DELETE FROM open_calls WHERE bcid = ANY($1)
        RETURNING bcid, events, heard_ms, wake_ms IS NULL, listed, published, other_half_changed";
    const FIND: &str = "SELECT bcid, events, record FROM cdrs WHERE bcid = ANY($1) AND latest";
    let open = rows_of(transaction, TAKE, bcids).await?;
    transaction.open_calls -= open.values().filter(|row| row.get(4)).count() as i64;
    let mut maybe_published = bcids.to_vec();
    maybe_published.retain(|bcid| open.get(bcid).is_none_or(|row| row.get(5)));
    Ok(FetchedCalls { published: rows_of(transaction, FIND, &maybe_published).await?, open })
}

/// Writes the open calls and the new revisions of one chunk.
pub async fn write(transaction: &mut CorrelatorTransaction<'_>, writes: Writes) -> Result<()> {
    if !writes.superseded.is_empty() {
        let query = sqlx::query("UPDATE cdrs SET latest = false WHERE bcid = ANY($1) AND latest");
        query.bind(keys(&writes.superseded)).execute(transaction.connection()).await?;
    }
    for (bcid, events) in &writes.amended {
        let query = sqlx::query("UPDATE cdrs SET events = $2 WHERE bcid = $1 AND latest");
        query.bind(bcid.as_bytes()).bind(events).execute(transaction.connection()).await?;
    }
    let copy = |table: &str, own_columns: &[&str]| {
        format!(
            "COPY {table} ({}, {}) FROM STDIN (FORMAT binary)",
            *SHARED_COLUMNS,
            own_columns.join(", ")
        )
    };
    transaction.open_calls += writes.listed;
    writes.open.send(transaction.connection(), &copy("open_calls", &OPEN_COLUMNS)).await?;
    writes.revisions.send(transaction.connection(), &copy("cdrs", &CDR_COLUMNS)).await?;
    writes.aliases.write(transaction.connection()).await
}

async fn rows_of(
    transaction: &mut CorrelatorTransaction<'_>,
    query: &'static str,
    bcids: &[Bcid],
) -> Result<BTreeMap<Bcid, PgRow>> {
    if bcids.is_empty() {
        return Ok(BTreeMap::new());
    }
    let rows = sqlx::query(query).bind(keys(bcids)).fetch_all(transaction.connection()).await?;
    rows.into_iter().map(|row| Ok((types::bcid(row.try_get(0)?)?, row))).collect()
}

/// Writes the shared columns of a row. The caller must then write the columns named in `own_columns`.
fn start_row<'r, 'k>(
    rows: &'r mut Rows,
    own_columns: &[&str],
    key: impl Fn(&Search) -> Key<'k>,
    bcid: Bcid,
    events: &EventSet,
) -> &'r mut Rows {
    let row = rows.row((SEARCHES.len() + 2 + own_columns.len()) as i16);
    for search in SEARCHES.iter() {
        match key(search) {
            Key::Null => row.bigint(None),
            Key::Text(text) => row.bytes(Some(&*text)),
            Key::Texts(texts) => row.texts(texts.iter()),
            Key::Bytes(bytes) => row.bytes(Some(bytes)),
            Key::Boolean(yes) => row.boolean(Some(yes)),
            Key::SmallInteger(number) => row.integer(Some(number)),
            Key::Integer(number) => row.bigint(Some(number)),
            Key::Time(time) => row.time(Some(time)),
        };
    }
    row.bytes(Some(bcid.as_bytes())).with(|out| events.encode(out))
}
