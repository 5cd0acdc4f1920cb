//! Finds a call's other half, and decides which of the two halves is originating.
//!
//! Both halves reach the same decision, because it depends only on the events of the two halves.

use std::cmp::Reverse;

use em_codec::{Bcid, ElementType, EventType};

use super::features;
use super::half::Half;
use crate::cdr::{Configuration, Direction, Related};

/// The link from a half to the other half of its call.
pub(super) struct Join<'a> {
    pub other: Half<'a>,
    /// The side of the half that the record is for.
    pub direction: Direction,
    /// Whether neither half reports its side.
    pub is_guess: bool,
}

impl<'a> Join<'a> {
    /// Finds the other half among `linked`. A call that tried several gateways has several
    /// terminating halves: the half that `own` names is preferred, and then a half that was
    /// answered.
    pub fn find(own: &Half<'a>, linked: impl Iterator<Item = Half<'a>>) -> Option<Self> {
        linked.filter_map(|other| Self::of(own, other)).min_by_key(|Self { other, .. }| {
            let rank = named(own).position(|bcid| bcid == other.bcid()).unwrap_or(usize::MAX);
            (rank, other.answer.is_none(), Reverse(other.bcid()))
        })
    }

    fn of(own: &Half<'a>, other: Half<'a>) -> Option<Self> {
        let is_linked = names(own, &other) || names(&other, own);
        if !is_linked || own.is_whole_call() || other.is_whole_call() {
            return None;
        }
        let direction = match (own.direction(), other.direction()) {
            // Two halves of the same side are separate calls, such as the legs of a forwarded call.
            (Some(own), Some(other)) if own == other => return None,
            (Some(own), _) => own,
            (None, Some(Direction::Originating)) => Direction::Terminating,
            (None, Some(Direction::Terminating)) => Direction::Originating,
            (None, None) if origin_evidence(own, &other) > origin_evidence(&other, own) => {
                Direction::Originating
            }
            (None, None) => Direction::Terminating,
        };
        // A terminating half has one caller, so it must not supply fields to any other originating
        // half.
        let is_taken = direction == Direction::Originating && names_another(&other, own);
        let is_guess = own.direction().or(other.direction()).is_none();
        (!is_taken).then_some(Self { other, direction, is_guess })
    }

    /// The terminating half, if the record is for the originating half. An originating half takes
    /// its missing fields from the terminating half.
    pub fn terminating(&self) -> Option<&Half<'a>> {
        (self.direction == Direction::Originating).then_some(&self.other)
    }

    pub fn configuration(&self, own: &Half<'_>) -> Option<Configuration> {
        let is_gateway = |half: &Half<'_>| half.start.header.element_type == ElementType::MGC;
        let (from, to) = self.terminating().map_or((&self.other, own), |other| (own, other));
        match (is_gateway(from), is_gateway(to)) {
            (false, false) => Some(Configuration::OnNetToOnNet),
            (false, true) => Some(Configuration::OnNetToOffNet),
            (true, false) => Some(Configuration::OffNetToOnNet),
            (true, true) => None,
        }
    }
}

/// The BCIDs that a half names as its other half: first in its answer, then in its last stop.
pub(super) fn named<'a>(half: &Half<'a>) -> impl Iterator<Item = Bcid> + use<'a> {
    let events = half.all(EventType::CALL_ANSWER).chain(half.all(EventType::SIGNALING_STOP).rev());
    events.filter_map(|event| Related::other_half_in(event))
}

fn names(half: &Half<'_>, other: &Half<'_>) -> bool {
    named(half).any(|bcid| bcid == other.bcid())
}

fn names_another(half: &Half<'_>, other: &Half<'_>) -> bool {
    named(half).next().is_some() && !names(half, other)
}

/// Ranks the evidence that `half` is originating, for a call whose halves have both lost their
/// Signaling_Start. The half with the greater rank is taken as originating.
fn origin_evidence(half: &Half<'_>, other: &Half<'_>) -> impl Ord + use<> {
    const OF_CALLER: [&str; 4] = ["Call_Forward", "Return_Call", "Repeat_Call", "Acct_Auth_Code"];
    let uses = |name| half.service(name).next().is_some();
    // The called party's side looks up the caller's name, and the caller's side looks up the route.
    let routes = features::queries(half.events)
        .iter()
        .any(|query| query.query_type.as_deref() != Some("calling_name"));
    let made_at = half.bcid().as_bytes().first_chunk::<4>().copied();
    (
        names_another(half, other),
        routes || OF_CALLER.into_iter().any(uses),
        !uses("Call_Waiting"),
        // The caller's BCID is made first, and the caller hears of the answer last.
        Reverse(made_at),
        half.answer.map(|answer| answer.true_at()),
        Reverse(half.bcid()),
    )
}
