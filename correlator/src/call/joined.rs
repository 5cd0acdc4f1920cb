//! A call as the rules see it: one BCID's events, and what its other half adds.

use std::sync::Arc;

use em_codec::{Bcid, EventType};

use super::half::Half;
use super::join::{self, Join};
use super::numbers::{Parties, Reported, Route};
use crate::cdr::{Configuration, Direction, Flow};
use crate::numbering::jurisdiction::Jurisdiction;
use crate::numbering::{self, Number, Plans};
use crate::rules::Facts;
use crate::timeline::{TOLERANCE_MS, Timed};

pub(super) struct Joined<'a> {
    pub own: Half<'a>,
    pub join: Option<Join<'a>>,
    pub parties: Parties<'a>,
    /// The route, completed with the fields that only the other half has.
    pub route: Route<'a>,
    /// The route according to this half's events alone.
    pub own_route: Route<'a>,
    pub calling: Option<Arc<Number>>,
    pub called: Option<Arc<Number>>,
    pub jurisdiction: Option<Jurisdiction>,
    plans: &'a dyn Plans,
}

impl<'a> Joined<'a> {
    pub fn new(own: Half<'a>, join: Option<Join<'a>>, plans: &'a dyn Plans) -> Self {
        let (mut parties, own_route) = (Parties::read(&own), Route::read(&own));
        let mut route = own_route.clone();
        let mut originating = None;
        if let Some(join) = &join {
            let far = || Parties::read(&join.other);
            if parties.calling.is_none() || parties.called.is_none() {
                parties = parties.or(&far());
            }
            // The route of an announcement is not the route of the call that was refused.
            if !own.is_announcement {
                route = route.or_read(&join.other);
            }
            match join.direction {
                Direction::Originating if own.answer.is_none() && parties.charge.is_none() => {
                    let far = far();
                    // A terminating half may report its own subscriber as the charge number, but
                    // that subscriber does not pay.
                    let is_other_party = |charge: &Reported<'_>| {
                        let far_called =
                            far.called.as_ref().map(|called| called.number(None, plans));
                        far_called.as_deref().map(Number::identity)
                            != Some(charge.number(None, plans).identity())
                    };
                    parties.charge = far.charge.filter(is_other_party);
                }
                Direction::Originating => {}
                Direction::Terminating => originating = Some(far()),
            }
        }
        let calling = parties.calling.as_ref().map(|calling| calling.number(None, plans));
        let called = parties.called_number(originating.as_ref(), plans);
        let jip = parties.jip.as_ref().or(originating.as_ref().and_then(|far| far.jip.as_ref()));
        let jurisdiction = called.as_ref().and_then(|called| {
            numbering::jurisdiction(calling.as_deref(), called, jip.map(|jip| &*jip.text))
        });
        Self { own, join, parties, route, own_route, calling, called, jurisdiction, plans }
    }

    /// Reads the call again as unanswered, because its answer belongs to an announcement.
    pub fn without_answer(self) -> Self {
        let Self { mut own, mut join, plans, .. } = self;
        own.mark_as_announcement();
        join.iter_mut().for_each(|join| join.other.mark_as_announcement());
        Self::new(own, join, plans)
    }

    pub fn direction(&self) -> Option<Direction> {
        self.join.as_ref().map(|join| join.direction).or(self.own.direction())
    }

    pub fn configuration(&self) -> Option<Configuration> {
        self.join.as_ref().and_then(|join| join.configuration(&self.own)).or(self.own.configuration)
    }

    pub fn is_terminating_half(&self) -> bool {
        self.direction() == Some(Direction::Terminating) && !self.own.is_whole_call()
    }

    /// The originating half's BCID, even if that half is at another RKS.
    pub fn call_id(&self) -> Bcid {
        let joined = self.join.as_ref().map(|join| join.other.bcid());
        let originating = joined.or_else(|| join::named(&self.own).next());
        originating.filter(|_| self.is_terminating_half()).unwrap_or(self.own.bcid())
    }

    /// The terminating half, if `own` is the originating half.
    pub fn terminating(&self) -> Option<&Half<'a>> {
        self.join.as_ref()?.terminating()
    }

    /// The half that has the call's answer.
    ///
    /// An originating half that has lost its answer uses the terminating half's answer. If the
    /// originating half has no disconnect to prove that it was answered, two kinds of answer are
    /// refused: an answer that crossed with the caller hanging up, and an answer that may belong to
    /// a call-waiting tone.
    pub fn answered_half(&self) -> Option<&Half<'a>> {
        if self.own.answer.is_some() {
            return Some(&self.own);
        }
        let other = self.terminating()?;
        let answer = other.answer?;
        let had_hung_up =
            |stop: &Timed<'_>| stop.true_at().ms_since(answer.true_at()) <= TOLERANCE_MS;
        let is_unreliable = self.own.stop().is_some_and(had_hung_up)
            || other.service("Call_Waiting").next().is_some();
        (self.own.has(EventType::CALL_DISCONNECT) || !is_unreliable).then_some(other)
    }

    pub fn routing_number(&self) -> Option<Arc<Number>> {
        let (routing, called) = (self.route.routing.as_ref()?, self.parties.called.as_ref());
        // A routing number with the same digits as the called number is read as the called number,
        // including its Intl_Code.
        let same = self.called.as_ref().filter(|_| called.is_some_and(|c| c.text == routing.text));
        Some(same.cloned().unwrap_or_else(|| routing.number(None, self.plans)))
    }

    pub fn charge_number(&self) -> Option<Arc<Number>> {
        let charge = self.parties.charge.as_ref()?;
        let parties =
            [(&self.parties.calling, &self.calling), (&self.parties.called, &self.called)];
        let same = parties.into_iter().find_map(|(reported, number)| {
            number.as_ref().filter(|_| reported.as_ref().is_some_and(|r| r.text == charge.text))
        });
        Some(same.cloned().unwrap_or_else(|| charge.number(None, self.plans)))
    }

    /// The facts that rules can test, with the kind and the category still undecided.
    pub fn facts<'f>(
        &'f self,
        flows: &[Flow],
        routing: &'f dyn Fn() -> Option<Arc<Number>>,
    ) -> Facts<'f> {
        let header = &self.own.start.header;
        let is_committed =
            |flow: &Flow| flow.committed_at.is_some() || flow.committed_seconds > Some(0);
        Facts {
            events: self.own.events,
            other_half: self.join.as_ref().map_or(&[], |join| join.other.events),
            services_until: [None, None],
            edition: header.edition(),
            element_type: header.element_type,
            configuration: self.configuration(),
            direction: self.direction(),
            answered: self.answered_half().is_some(),
            committed: flows.iter().any(is_committed),
            cause: self.own.cause().or_else(|| self.terminating()?.cause()),
            calling: self.calling.as_deref(),
            called: self.called.as_deref(),
            routing,
            jurisdiction: self.jurisdiction,
            trunk_group: self.route.trunk_group.as_ref().map(|group| group.number.as_str()),
            kind: None,
            category: None,
            has_impossible_duration: false,
        }
    }

    /// Restricts `facts` to the services used before the answer, which a later service cannot undo.
    pub fn at_answer<'f>(&self, facts: Facts<'f>) -> Facts<'f> {
        let own = self.own.answered_by();
        let other = self.join.as_ref().and_then(|join| join.other.answered_by());
        Facts { services_until: [own.or(other), other.or(own)], ..facts }
    }

    /// Removes the other half's events, route and configuration from `facts`. The kind of a half's
    /// record and its completeness must not depend on a half that may never arrive.
    pub fn own_half<'f>(&self, facts: Facts<'f>, own_trunk: Option<&'f str>) -> Facts<'f> {
        let (configuration, cause) = (self.own.configuration, self.own.cause());
        Facts { other_half: &[], configuration, cause, trunk_group: own_trunk, ..facts }
    }
}
