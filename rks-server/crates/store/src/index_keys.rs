//! Lets a search of the records use an index.
//!
//! The reported digits and the BCID are indexed, but the E.164 forms and `call_id` are not, which
//! keeps writes cheap. For a condition on an E.164 form or on a `call_id`, this module adds a
//! second condition that follows from the first and that an index can answer.

use config::Numbering;
use config::filter::Filter;
use correlator::Time;
use correlator::cdr::Comparison;
use em_codec::Bcid;
use sqlx::{Postgres, QueryBuilder};

use crate::conditions::{self, Condition, Table, Value, push_any};
use crate::connection::primary::Store;
use crate::error::Result;
use crate::records::directory::Weeks;
use crate::records::{Layout, Source};
use crate::types::{self, Connection};
use crate::{links, related};

/// A number range with more aliases than this has many calls, so a scan backwards by start time
/// fills a page sooner than the number indexes would.
const MAX_ALIASES: usize = 2000;

/// Far more halves than a call has, even if it tried many gateways.
const MAX_HALVES: usize = 10_000;

/// Filters, any of which a record may match, each with the keys that find its records.
pub(crate) struct IndexedFilters<'a> {
    filters: &'a [Filter],
    keys: Vec<Option<IndexKeys>>,
    numbering: &'a Numbering,
}

/// Indexed values. Every record that matches a filter has one of them.
enum IndexKeys {
    Digits { columns: Vec<&'static str>, whole: Vec<String>, starts: Vec<String> },
    Bcids(Vec<Bcid>),
}

impl<'a> IndexedFilters<'a> {
    pub async fn new(
        store: &Store,
        connection: &mut Connection,
        layout: &Layout,
        filters: &'a [Filter],
        numbering: &'a Numbering,
    ) -> Result<Self> {
        let mut keys = Vec::new();
        for filter in filters {
            let call_id = conditions::of(filter, numbering).find_map(|condition| match condition {
                Condition::Compare(_, _, Value::Bytes(bytes)) => Bcid::from_bytes(&bytes),
                _ => None,
            });
            keys.push(match call_id {
                Some(call_id) => Some(halves_of(store, connection, layout, call_id).await?),
                None => digits_of(connection, filter, numbering).await?,
            });
        }
        Ok(Self { filters, keys, numbering })
    }

    /// The earliest and the latest start time of a matching call, where every filter limits them.
    pub fn starts(&self) -> (Option<Time>, Option<Time>) {
        let end_of = |filter| {
            conditions::of(filter, self.numbering).find_map(|condition| match condition {
                Condition::Compare("start_time", Comparison::Below, Value::Time(to)) => Some(to),
                _ => None,
            })
        };
        let ends: Option<Vec<_>> = self.filters.iter().map(end_of).collect();
        let from = self.filters.iter().map(Filter::earliest).min().flatten();
        (from, ends.and_then(|ends| ends.into_iter().max()))
    }

    /// Adds the SQL that follows `FROM`, to select the matching revisions that were the latest when the
    /// layout was read. A call that is revised during a search of several sources is then found once.
    pub fn push_latest(
        &self,
        query: &mut QueryBuilder<Postgres>,
        layout: &Layout,
        source: &Source,
    ) {
        self.push_is_match(query.push(source.keys()).push(" AND "), layout);
        if self.keys.iter().all(|keys| keys.as_ref().is_some_and(IndexKeys::is_range)) {
            push_latest_start(query, source, self.keys.iter().flatten());
        }
    }

    /// If every filter has whole numbers or BCIDs as its keys, returns a query for the start time, the
    /// BCID and the position of up to `limit` rows with those keys, and for whether each row matches.
    ///
    /// Planning a search takes ten times as long as finding a typical number's few calls. The plan of
    /// this query does not depend on the values, so PostgreSQL can keep it.
    pub fn probe(
        &self,
        layout: &Layout,
        source: &Source,
        limit: usize,
    ) -> Option<QueryBuilder<Postgres>> {
        let mut query = QueryBuilder::new("SELECT start_time, bcid, position, (");
        self.push_is_match(&mut query, layout);
        query.push(") IS TRUE FROM ").push(source.keys()).push(" AND (false");
        // The subqueries hide the values from the planner, which would otherwise plan for each set.
        for keys in &self.keys {
            match keys.as_ref().filter(|keys| !keys.is_range())? {
                IndexKeys::Digits { columns, whole, .. } => {
                    for column in columns {
                        query.push(format!(" OR {column} = ANY((SELECT ")).push_bind(whole);
                        query.push(")::text[])");
                    }
                }
                IndexKeys::Bcids(bcids) => {
                    query.push(" OR bcid = ANY((SELECT ").push_bind(types::keys(bcids));
                    query.push(")::bytea[])");
                }
            }
        }
        query.push(format!(") LIMIT {limit}"));
        Some(query)
    }

    fn push_is_match(&self, query: &mut QueryBuilder<Postgres>, layout: &Layout) {
        query.push("position + 0 <= ").push_bind(layout.head);
        query.push(" AND (latest OR replaced_by > ").push_bind(layout.head).push(") AND (false");
        for (filter, keys) in self.filters.iter().zip(&self.keys) {
            conditions::push(query.push(" OR true"), filter, Table::Cdrs, self.numbering);
            if let Some(keys) = keys {
                keys.push(query.push(" AND (false"));
                query.push(")");
            }
        }
        query.push(")");
    }
}

/// The BCIDs that may have this `call_id`: itself, those that it names, and those that name it.
async fn halves_of(
    store: &Store,
    connection: &mut Connection,
    layout: &Layout,
    call_id: Bcid,
) -> Result<IndexKeys> {
    let (own, mut named) = (&[call_id], links::Linked::default());
    for set in related::read_sets(store, connection, layout, own).await?.values() {
        named.add_named_in(set);
    }
    let weeks = Weeks::of(connection, own).await?;
    let naming = links::naming(connection, layout, &weeks, own, MAX_HALVES).await?;
    let naming = naming.into_iter().map(|(_, by)| by);
    Ok(IndexKeys::Bcids(naming.chain(named.iter().copied()).chain([call_id]).collect()))
}

async fn digits_of(
    connection: &mut Connection,
    filter: &Filter,
    numbering: &Numbering,
) -> Result<Option<IndexKeys>> {
    let numbers = conditions::of(filter, numbering).filter_map(|condition| match condition {
        Condition::Number(columns, number) => Some((columns, number)),
        Condition::Compare(..) => None,
    });
    let Some((columns, number)) = numbers.min_by_key(|(_, number)| number.is_prefix) else {
        return Ok(None);
    };
    let mut whole: Vec<String> = Vec::new();
    if number.e164.is_some() {
        let mut query = QueryBuilder::new("SELECT digits FROM number_aliases WHERE false");
        push_any(&mut query, "e164", number.e164.as_slice(), number.is_prefix);
        query.push(" LIMIT ").push_bind(MAX_ALIASES as i64 + 1);
        whole = query.build_query_scalar().persistent(false).fetch_all(connection).await?;
    }
    if whole.len() > MAX_ALIASES {
        return Ok(None);
    }
    let mut starts = [number.usual_digits(numbering), number.digits].concat();
    if !number.is_prefix {
        whole.append(&mut starts);
    }
    whole.sort_unstable();
    whole.dedup();
    let is_narrowing = !starts.iter().any(String::is_empty);
    Ok(is_narrowing.then_some(IndexKeys::Digits { columns, whole, starts }))
}

impl IndexKeys {
    /// Adds ` OR ...` for each key.
    fn push(&self, query: &mut QueryBuilder<Postgres>) {
        match self {
            Self::Digits { columns, whole, starts } => {
                for column in columns {
                    push_any(query, column, whole, false);
                    push_any(query, column, starts, true);
                }
            }
            Self::Bcids(bcids) => {
                query.push(" OR bcid = ANY(").push_bind(types::keys(bcids)).push(")");
            }
        }
    }

    fn is_range(&self) -> bool {
        matches!(self, Self::Digits { starts, .. } if !starts.is_empty())
    }
}

/// Limits a search to the latest start time among the records that have one of these keys.
///
/// A search scans backwards in time until its page is full, which is slow if a number range was
/// once busy and is now quiet. The number indexes alone give the time at which to start the scan,
/// unless the range has very many calls.
fn push_latest_start<'a>(
    query: &mut QueryBuilder<Postgres>,
    source: &Source,
    all: impl Iterator<Item = &'a IndexKeys>,
) {
    const MAX_ROWS: u32 = 100_000;
    query.push(format!(" AND start_time <= (SELECT CASE WHEN count(*) < {MAX_ROWS} THEN max(start_time) ELSE 'infinity' END"));
    query.push(" FROM (SELECT NULL::timestamptz AS start_time");
    for keys in all {
        let IndexKeys::Digits { columns, whole, starts } = keys else { continue };
        let ranges = starts.chunks(1).map(|start| (start, true)).chain([(&whole[..], false)]);
        for (texts, is_prefix) in ranges {
            for column in columns {
                query.push(format!(
                    " UNION ALL SELECT start_time FROM {} AND (false",
                    source.keys()
                ));
                push_any(query, column, texts, is_prefix);
                query.push(")");
            }
        }
    }
    query.push(format!(" LIMIT {MAX_ROWS}) AS having_key)"));
}
