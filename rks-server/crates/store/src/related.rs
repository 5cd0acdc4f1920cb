//! Reads what a call's record depends on besides its own events: its linked calls, and its elements'
//! clock steps.

use std::collections::BTreeMap;

use config::Settings;
use correlator::{Call, ClockSteps, EventSet};
use em_codec::Bcid;

use crate::clock_steps::{self, Spans};
use crate::connection::primary::Store;
use crate::error::Result;
use crate::links::{self, Linked};
use crate::open_calls::read::{self as open_calls, missing};
use crate::records::directory::Weeks;
use crate::records::read::{self, Parts};
use crate::records::{Layout, read_consistently};
use crate::types::{self, Connection};

/// The linked calls and clock steps that are needed to build the records of some calls.
pub struct RelatedData {
    links: BTreeMap<Bcid, Linked>,
    linked: BTreeMap<Bcid, EventSet>,
    steps: ClockSteps,
}

impl RelatedData {
    pub async fn load(store: &Store, sets: &[EventSet]) -> Result<Self> {
        read_consistently!(store, |connection, layout| Self::of(store, connection, layout, sets)
            .await)
    }

    pub(crate) async fn of(
        store: &Store,
        connection: &mut Connection,
        layout: &Layout,
        sets: &[EventSet],
    ) -> Result<Self> {
        let bcids = Vec::from_iter(sets.iter().filter_map(EventSet::bcid));
        let weeks = Weeks::of(connection, &bcids).await?;
        let mut links = links::incoming(connection, layout, &weeks, &bcids).await?;
        for (bcid, set) in sets.iter().filter_map(|set| Some((set.bcid()?, set))) {
            links.entry(bcid).or_default().add_named_in(set);
        }
        let wanted = Vec::from_iter(links.values().flat_map(Linked::iter).copied());
        let linked = read_sets(store, connection, layout, &wanted).await?;
        let spans = Spans::of(sets.iter().chain(linked.values()));
        Ok(Self { steps: clock_steps::around(connection, &spans).await?, links, linked })
    }

    pub fn read<'a>(&'a self, set: &'a EventSet, settings: &'a Settings) -> Option<Call<'a>> {
        let bcids = self.links.get(&set.bcid()?).into_iter().flat_map(Linked::iter);
        let linked: Vec<_> = bcids.filter_map(|bcid| self.linked.get(bcid)).collect();
        Call::read_joined(set, &linked, settings.context(&self.steps))
    }
}

/// Returns all the events of each of these calls. Unknown BCIDs are left out.
pub(crate) async fn read_sets(
    store: &Store,
    connection: &mut Connection,
    layout: &Layout,
    bcids: &[Bcid],
) -> Result<BTreeMap<Bcid, EventSet>> {
    // An open call also has the events of its latest revision. The revisions are read last, so that
    // a call that is closing at this moment is not missed.
    let mut found = open_calls::events(connection, &store.replicas.calls, bcids).await?;
    let closed = missing(bcids, &found);
    let weeks = Weeks::of(connection, &closed).await?;
    let stored = read::latest(connection, layout, &weeks, &closed, Parts::Events).await?;
    found.extend(stored.into_iter().map(|(bcid, stored)| (bcid, stored.events)));
    found.iter().map(|(bcid, events)| Ok((*bcid, types::event_set(events)?))).collect()
}
