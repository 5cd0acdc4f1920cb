//! Updates each element's counters, and the gaps in its sequence numbers.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use config::{Method, Settings};
use correlator::pass::{EventOutcome, ObservedEvent};
use correlator::sequence::{GapState, Numbered};
use correlator::{Received, Source, utc_time};
use em_codec::{ElementId, EventMessage};
use store::correlation::CorrelatorTransaction;
use store::elements::{self, Element, ElementState};
use store::gaps;

/// Adds a pass's events to the stored statistics. Returns whether a gap has opened or narrowed.
pub async fn update(
    transaction: &mut CorrelatorTransaction<'_>,
    observed: &[ObservedEvent],
    settings: &Settings,
) -> Result<bool> {
    let mut by_element: BTreeMap<ElementId, Vec<&ObservedEvent>> = BTreeMap::new();
    for event in observed {
        by_element.entry(event.header.element_id.normalized()).or_default().push(event);
    }
    by_element.values_mut().for_each(|events| events.sort_by_key(|event| event.order));
    let ids: Vec<_> = by_element.keys().map(ToString::to_string).collect();
    let stored = elements::load(transaction, &ids).await?;
    let mut states: BTreeMap<_, _> =
        stored.into_iter().map(|state| (state.element.element_id.clone(), state)).collect();
    let now_ms = transaction.service_clock.elapsed_ms();
    for (element_id, events) in ids.into_iter().zip(by_element.values()) {
        let first_heard = events.first().map_or(transaction.now, |first| first.at);
        let state = states.entry(element_id.clone()).or_insert_with(|| {
            ElementState::new(Element { element_id, first_heard, ..Element::default() })
        });
        add_events(state, events, now_ms, settings);
    }

    let gap_after = settings.rules.timers().gap_after;
    let mut has_opened_gaps = false;
    for state in states.values_mut() {
        let reports = state.sequences.review(now_ms, gap_after);
        state.review_ms = state.sequences.next_review_ms(gap_after);
        has_opened_gaps |= reports.iter().any(|report| matches!(report.state, GapState::Open(_)));
        let (element, lost_after) = (&state.element, settings.retransmit.lost_after);
        gaps::update(
            transaction,
            &element.element_id,
            &reports,
            retransmit_method(element, settings),
            lost_after,
        )
        .await?;
    }
    elements::save(transaction, &states.into_values().collect::<Vec<_>>()).await?;
    Ok(has_opened_gaps)
}

fn add_events(
    state: &mut ElementState,
    events: &[&ObservedEvent],
    now_ms: i64,
    settings: &Settings,
) {
    let ElementState { element, sequences, .. } = state;
    let mut newest_live = None;
    for event in events {
        *match event.outcome {
            EventOutcome::Counted => &mut element.events,
            EventOutcome::Duplicate => &mut element.duplicates,
            EventOutcome::Rejected => &mut element.rejects,
        } += 1;
        // A rejected event did arrive, so its number is not a gap.
        if event.outcome != EventOutcome::Duplicate {
            sequences.observe(&Numbered::new(&event.header, event.server), now_ms);
            let is_live =
                event.server.is_some() && sequences.latest() == Some(event.header.sequence);
            newest_live = Some(event).filter(|_| is_live).or(newest_live);
        }
    }
    element.reboots = sequences.reboots();
    element.last_sequence = sequences.latest().map(i64::from);

    let mut roles = BTreeSet::new();
    roles.extend(events.iter().map(|event| event.header.element_type));
    element.element_types.extend(roles.iter().map(ToString::to_string));
    element.element_types.sort();
    element.element_types.dedup();
    element.element_types.truncate(8);
    if let Some(last) = events.last() {
        element.last_heard = element.last_heard.max(last.at);
        element.edition = last.header.edition().to_string();
    }
    if let Some(Source::Radius(address)) =
        events.iter().rev().map(|event| event.source).find(is_radius)
    {
        element.address = Some(address.to_string());
    }
    if let Some(live) = newest_live {
        let received = Received::new(EventMessage::new(live.header), live.source, live.at);
        let event_time = utc_time(&received, &settings.elements);
        element.clock_skew_ms =
            event_time.map(|event_time| event_time.ms_since(live.at)).or(element.clock_skew_ms);
    }
}

fn is_radius(source: &Source) -> bool {
    matches!(source, Source::Radius(_))
}

fn retransmit_method(element: &Element, settings: &Settings) -> Option<Method> {
    let address = element.address.as_ref()?.parse().ok()?;
    settings.elements.method(address, element.element_id.parse().ok()?, element.edition == "2001")
}
