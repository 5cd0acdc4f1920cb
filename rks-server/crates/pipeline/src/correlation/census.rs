//! Keeps count of what each element sends, and of the holes in its sequence.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use anyhow::Result;
use config::{Method, Settings};
use correlator::sequence::{GapState, Numbered};
use correlator::{Received, Source, Time};
use em_codec::{ElementId, Header};
use store::correlation::CorrelatorTransaction;
use store::elements::{Element, Tracked};

/// What became of an event.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    Counted,
    Duplicate,
    Rejected,
}

/// The sighting of an event.
pub struct Sighting {
    pub header: Header,
    pub source: Source,
    pub server: Option<SocketAddr>,
    pub at: Time,
    /// Its place in the order of arrival.
    pub order: usize,
    pub fate: Fate,
}

/// Adds sightings to what is stored. Says whether a gap is new or narrower.
pub async fn update(
    transaction: &mut CorrelatorTransaction<'_>,
    sightings: &[Sighting],
    settings: &Settings,
) -> Result<bool> {
    let mut by_element: BTreeMap<ElementId, Vec<&Sighting>> = BTreeMap::new();
    for sighting in sightings {
        by_element.entry(sighting.header.element_id.normalized()).or_default().push(sighting);
    }
    by_element.values_mut().for_each(|seen| seen.sort_by_key(|sighting| sighting.order));
    let ids: Vec<_> = by_element.keys().map(ToString::to_string).collect();
    let stored = store::elements::load(transaction, &ids).await?;
    let mut elements: BTreeMap<_, _> =
        stored.into_iter().map(|tracked| (tracked.element.element_id.clone(), tracked)).collect();
    let now_ms = transaction.clock.elapsed_ms();
    for (element_id, seen) in ids.into_iter().zip(by_element.values()) {
        let first_heard = seen.first().map_or(transaction.now, |first| first.at);
        let tracked = elements.entry(element_id.clone()).or_insert_with(|| Tracked {
            element: Element { element_id, first_heard, ..Element::default() },
            ..Tracked::default()
        });
        note(tracked, seen, now_ms, settings);
    }

    let gap_after = settings.rules.timers().gap_after;
    let mut has_opened_gaps = false;
    for tracked in elements.values_mut() {
        let reports = tracked.sequences.review(now_ms, gap_after);
        tracked.review_ms = tracked.sequences.next_review_ms(gap_after);
        has_opened_gaps |= reports.iter().any(|report| matches!(report.state, GapState::Open(_)));
        let (element, lost_after) = (&tracked.element, settings.retransmit.lost_after);
        store::gaps::update(
            transaction,
            &element.element_id,
            &reports,
            method(element, settings),
            lost_after,
        )
        .await?;
    }
    store::elements::save(transaction, &elements.into_values().collect::<Vec<_>>()).await?;
    Ok(has_opened_gaps)
}

fn note(tracked: &mut Tracked, seen: &[&Sighting], now_ms: i64, settings: &Settings) {
    let Tracked { element, sequences, .. } = tracked;
    let mut newest_live = None;
    for sighting in seen {
        *match sighting.fate {
            Fate::Counted => &mut element.events,
            Fate::Duplicate => &mut element.duplicates,
            Fate::Rejected => &mut element.rejects,
        } += 1;
        // A reject did arrive, so its number is no gap.
        if sighting.fate != Fate::Duplicate {
            sequences.observe(&Numbered::new(&sighting.header, sighting.server), now_ms);
            let is_live =
                sighting.server.is_some() && sequences.latest() == Some(sighting.header.sequence);
            newest_live = Some(sighting).filter(|_| is_live).or(newest_live);
        }
    }
    element.reboots = sequences.reboots();
    element.last_sequence = sequences.latest().map(i64::from);

    let mut roles = BTreeSet::new();
    roles.extend(seen.iter().map(|sighting| sighting.header.element_type));
    element.element_types.extend(roles.iter().map(ToString::to_string));
    element.element_types.sort();
    element.element_types.dedup();
    element.element_types.truncate(8);
    if let Some(last) = seen.last() {
        element.last_heard = element.last_heard.max(last.at);
        element.edition = last.header.edition().to_string();
    }
    if let Some(Source::Radius(address)) =
        seen.iter().rev().map(|sighting| sighting.source).find(is_radius)
    {
        element.address = Some(address.to_string());
    }
    if let Some(live) = newest_live {
        let received =
            Received::new(em_codec::EventMessage::new(live.header), live.source, live.at);
        let stamp = correlator::utc_time(&received, &settings.elements);
        element.clock_skew_ms =
            stamp.map(|stamp| stamp.ms_since(live.at)).or(element.clock_skew_ms);
    }
}

fn is_radius(source: &Source) -> bool {
    matches!(source, Source::Radius(_))
}

fn method(element: &Element, settings: &Settings) -> Option<Method> {
    let address = element.address.as_ref()?.parse().ok()?;
    settings.elements.method(address, element.element_id.parse().ok()?, element.edition == "2001")
}
