//! Links between calls that name each other's BCIDs, and so may be the two halves of one call.
//!
//! A call *names* a BCID if one of its events carries that BCID as the ID of a related call.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use config::Settings;
use correlator::cdr::Related;
use correlator::{Call, ClockSteps, EventSet};
use em_codec::Bcid;
use sqlx::Row;

use crate::clock_steps::{self, Spans};
use crate::connection::deadline::{QUERY_DEADLINE, with_deadline};
use crate::connection::primary::Store;
use crate::copy::Rows;
use crate::error::Result;
use crate::types::{self, Connection, Day, keys};

/// A call is compared with at most this many BCIDs that it names, and as many that name it. The
/// limit is reached only if an element names the same BCID in all its calls.
const MAX_LINKS: usize = 64;

/// For each of some calls, the BCIDs that it names or that name it.
#[derive(Default)]
pub struct Links(HashMap<Bcid, Vec<Bcid>>);

impl Links {
    pub fn of(&self, bcid: Bcid) -> &[Bcid] {
        self.0.get(&bcid).map_or(&[], Vec::as_slice)
    }

    pub fn add(&mut self, bcid: Bcid, linked: Bcid) {
        let known = self.0.entry(bcid).or_default();
        if known.len() < 2 * MAX_LINKS && !known.contains(&linked) {
            known.push(linked);
        }
    }

    /// Adds the BCIDs that a call names as its other half.
    pub fn add_named_in(&mut self, set: &EventSet) {
        for received in set.iter() {
            let named = Related::other_half_in(&received.event);
            named.into_iter().for_each(|named| self.add(received.event.header.bcid, named));
        }
    }
}

/// Finds the calls that name any of `bcids`. Each pair is a named BCID and a call that names it.
pub async fn incoming(connection: &mut Connection, bcids: &[Bcid]) -> Result<Vec<(Bcid, Bcid)>> {
    // A call of the 2001 edition, whose BCID has 16 bytes, has no halves.
    let halves = keys(bcids.iter().filter(|bcid| bcid.as_bytes().len() > 16));
    if halves.is_empty() {
        return Ok(Vec::new());
    }
    let query = sqlx::query(
        "SELECT named, bcid FROM unnest($1::bytea[]) AS named,
         LATERAL (SELECT bcid FROM call_links WHERE related = named LIMIT $2) AS links",
    );
    let rows = query.bind(halves).bind(MAX_LINKS as i64).fetch_all(connection).await?;
    rows.iter()
        .map(|row| Ok((types::bcid(row.try_get(0)?)?, types::bcid(row.try_get(1)?)?)))
        .collect()
}

/// Returns all the events of each of these calls. Unknown BCIDs are left out.
pub async fn read_sets(
    connection: &mut Connection,
    bcids: &[Bcid],
) -> Result<BTreeMap<Bcid, EventSet>> {
    if bcids.is_empty() {
        return Ok(BTreeMap::new());
    }
    // An open call also has the events of its latest revision. Its row is therefore sorted last,
    // and replaces the revision's row in the map.
    let query = sqlx::query(
        "SELECT bcid, events, false AS is_open FROM cdrs WHERE bcid = ANY($1) AND latest
         UNION ALL SELECT bcid, events, true FROM open_calls WHERE bcid = ANY($1)",
    );
    let mut rows = query.bind(keys(bcids)).fetch_all(connection).await?;
    rows.sort_by_key(|row| row.get::<bool, _>(2));
    rows.iter()
        .map(|row| Ok((types::bcid(row.try_get(0)?)?, types::event_set(row.try_get(1)?)?)))
        .collect()
}

/// Stores links. Each pair is a BCID that was named, and the call that named it.
pub async fn write(
    connection: &mut Connection,
    week: Day,
    links: &BTreeSet<(Bcid, Bcid)>,
) -> Result<()> {
    let mut rows = Rows::default();
    for (related, bcid) in links {
        rows.row(3).day(week).bytes(Some(related.as_bytes())).bytes(Some(bcid.as_bytes()));
    }
    rows.send(connection, "COPY call_links (week, related, bcid) FROM STDIN (FORMAT binary)").await
}

/// The linked calls and clock steps that are needed to build the records of some calls.
pub struct RelatedData {
    links: Links,
    linked: BTreeMap<Bcid, EventSet>,
    steps: ClockSteps,
}

impl RelatedData {
    pub(crate) async fn of(connection: &mut Connection, sets: &[EventSet]) -> Result<Self> {
        let bcids: Vec<_> = sets.iter().filter_map(EventSet::bcid).collect();
        let mut links = Links::default();
        sets.iter().for_each(|set| links.add_named_in(set));
        incoming(connection, &bcids).await?.into_iter().for_each(|(own, by)| links.add(own, by));
        let wanted: Vec<_> = bcids.iter().flat_map(|bcid| links.of(*bcid)).copied().collect();
        let linked = read_sets(connection, &wanted).await?;
        let spans = Spans::of(sets.iter().chain(linked.values()));
        Ok(Self { steps: clock_steps::around(connection, &spans).await?, links, linked })
    }

    pub fn read<'a>(&'a self, set: &'a EventSet, settings: &'a Settings) -> Option<Call<'a>> {
        let bcids = self.links.of(set.bcid()?);
        let linked: Vec<_> = bcids.iter().filter_map(|bcid| self.linked.get(bcid)).collect();
        Call::read_joined(set, &linked, settings.context(&self.steps))
    }
}

pub async fn related_data(store: &Store, sets: &[EventSet]) -> Result<RelatedData> {
    let mut connection = store.pool.0.acquire().await?;
    with_deadline(QUERY_DEADLINE, RelatedData::of(&mut connection, sets)).await
}
