//! Links between calls that name each other's BCIDs, and so may be the two halves of one call.
//!
//! A call *names* a BCID if one of its events carries that BCID as the ID of a related call. A call's
//! own events show whom it names, and the table `call_links` shows who names it. The table leaves out
//! a call that is named in return as the other half, since the events already lead to it.

use std::collections::BTreeMap;

use correlator::EventSet;
use correlator::cdr::Related;
use em_codec::Bcid;
use sqlx::{QueryBuilder, Row};

use crate::copy::Rows;
use crate::error::Result;
use crate::records::Layout;
use crate::records::directory::{self, Weeks};
use crate::types::{self, Connection, Day, keys};

/// A call is compared with at most this many BCIDs that it names, and as many that name it. The
/// limit is reached only if an element names the same BCID in all its calls.
const MAX_LINKS: usize = 64;

/// The BCIDs that one call names or that name it.
#[derive(Clone, Default)]
pub struct Linked {
    /// Those that it names as its other half.
    named: Vec<Bcid>,
    /// Those that name it, which its own events do not show.
    naming: Vec<Bcid>,
}

impl Linked {
    pub fn iter(&self) -> impl Iterator<Item = &Bcid> {
        self.named.iter().chain(self.naming.iter().filter(|bcid| !self.named.contains(bcid)))
    }

    pub(crate) fn naming(&self) -> &[Bcid] {
        &self.naming
    }

    /// Adds a call that names this call.
    pub fn add_naming(&mut self, by: Bcid) {
        add_within_limit(&mut self.naming, by);
    }

    /// Adds the BCIDs that the call names as its other half.
    pub fn add_named_in(&mut self, set: &EventSet) {
        other_halves_in(set).for_each(|named| add_within_limit(&mut self.named, named));
    }
}

/// Whether a link from `by` to the call with these events needs no row.
pub fn is_named_in_return(named: &EventSet, by: Bcid) -> bool {
    other_halves_in(named).take(MAX_LINKS).any(|other_half| other_half == by)
}

/// For each of `bcids` that may be a half, finds the calls that name it. `weeks` must cover `bcids`.
pub(crate) async fn incoming(
    connection: &mut Connection,
    layout: &Layout,
    weeks: &Weeks,
    bcids: &[Bcid],
) -> Result<BTreeMap<Bcid, Linked>> {
    // A call of the 2001 edition, whose BCID has 16 bytes, has no halves.
    let halves = Vec::from_iter(bcids.iter().filter(|bcid| bcid.as_bytes().len() > 16).copied());
    let mut found = BTreeMap::<Bcid, Linked>::new();
    for (named, by) in naming(connection, layout, weeks, &halves, MAX_LINKS).await? {
        found.entry(named).or_default().add_naming(by);
    }
    Ok(found)
}

/// Returns pairs of a BCID among `bcids` and a call that names it. A BCID's calls are cut short only
/// if there are more than `limit`.
pub(crate) async fn naming(
    connection: &mut Connection,
    layout: &Layout,
    weeks: &Weeks,
    bcids: &[Bcid],
    limit: usize,
) -> Result<Vec<(Bcid, Bcid)>> {
    let mut pairs = Vec::new();
    for weeks in weeks.links(layout).iter().filter(|_| !bcids.is_empty()) {
        let mut query = QueryBuilder::new("SELECT named, bcid FROM unnest(");
        query.push_bind(keys(bcids)).push(format!(
            ") AS named, LATERAL (SELECT bcid FROM call_links WHERE {weeks} AND related = named LIMIT {limit}) AS links"
        ));
        for row in query.build().persistent(false).fetch_all(&mut *connection).await? {
            pairs.push((types::bcid(row.try_get(0)?)?, types::bcid(row.try_get(1)?)?));
        }
    }
    Ok(pairs)
}

/// Stores links. Each pair is a BCID that was named, and the call that named it.
pub async fn write(connection: &mut Connection, week: Day, links: &[(Bcid, Bcid)]) -> Result<()> {
    let mut rows = Rows::default();
    for (related, bcid) in links {
        rows.row(3).day(week).bytes(Some(related.as_bytes())).bytes(Some(bcid.as_bytes()));
    }
    rows.send(connection, "COPY call_links (week, related, bcid) FROM STDIN (FORMAT binary)")
        .await?;
    directory::add(connection, week, &Vec::from_iter(links.iter().map(|(named, _)| *named))).await
}

fn other_halves_in(set: &EventSet) -> impl Iterator<Item = Bcid> {
    set.iter().filter_map(|received| Related::other_half_in(&received.event))
}

fn add_within_limit(bcids: &mut Vec<Bcid>, bcid: Bcid) {
    if bcids.len() < MAX_LINKS && !bcids.contains(&bcid) {
        bcids.push(bcid);
    }
}
