//! Finds the key events under one BCID: the start, the answer and the end of the call. In the 2001
//! edition one BCID covers the whole call. In later editions it covers one half.

use em_codec::{Bcid, Edition, ElementId, ElementType, EventType, TerminationCause};

use super::attributes::{cause, is_incoming, is_service, side};
use crate::cdr::{Configuration, Direction};
use crate::time::Time;
use crate::timeline::{TOLERANCE_MS, Timed};

#[derive(Clone, Copy)]
pub(super) struct Half<'a> {
    /// The half's events, in timeline order.
    pub events: &'a [Timed<'a>],
    /// The controlling element's first event: the originating Signaling_Start, if there is one.
    pub start: &'a Timed<'a>,
    pub answer: Option<&'a Timed<'a>>,
    pub disconnect: Option<&'a Timed<'a>>,
    /// The first event that belongs to another call under the same BCID.
    pub second_call: Option<&'a Timed<'a>>,
    /// The call configuration, as far as this half's events show it.
    pub configuration: Option<Configuration>,
    /// Whether the answer and the trunks belong to an announcement and not to the call.
    pub is_announcement: bool,
    originator: Option<(ElementId, ElementType)>,
}

impl<'a> Half<'a> {
    pub fn read(events: &'a [Timed<'a>]) -> Option<Self> {
        let start = events.iter().min_by_key(|event| {
            let is_start = event.is(EventType::SIGNALING_START);
            let is_far_side = is_start && side(event) != Some(Direction::Originating);
            (event.is_auxiliary, !is_start, is_far_side, event.control_rank())
        })?;
        let mut half = Self {
            events,
            start,
            answer: None,
            disconnect: None,
            second_call: None,
            configuration: None,
            is_announcement: false,
            originator: None,
        };
        half.configuration = half.find_configuration();
        half.originator = half.find_originator();
        half.pair_answer_with_disconnect();
        half.second_call = half.second_call.or_else(|| half.find_second_start());
        Some(half)
    }

    pub fn mark_as_announcement(&mut self) {
        (self.answer, self.disconnect, self.second_call) = (None, None, None);
        self.is_announcement = true;
    }

    pub fn bcid(&self) -> Bcid {
        self.start.header.bcid
    }

    /// Whether both sides of the call share this BCID.
    pub fn is_whole_call(&self) -> bool {
        self.start.header.edition() == Edition::Etsi2001
    }

    /// The call's own events of one type, excluding auxiliary events.
    pub fn all(
        &self,
        wanted: EventType,
    ) -> impl DoubleEndedIterator<Item = &'a Timed<'a>> + Clone + use<'a> {
        self.events.iter().filter(move |event| event.is(wanted) && !event.is_auxiliary)
    }

    pub fn has(&self, event_type: EventType) -> bool {
        self.all(event_type).next().is_some()
    }

    /// The Service_Instance events that name this service.
    pub fn service(&self, name: &'static str) -> impl Iterator<Item = &'a Timed<'a>> + use<'a> {
        self.events.iter().filter(move |event| is_service(event, name))
    }

    /// The Signaling_Stop that ended the call. Stops of earlier attempts are ignored.
    pub fn stop(&self) -> Option<&'a Timed<'a>> {
        let is_of_earlier_attempt =
            |stop: &Timed<'_>| self.answer.is_some_and(|answer| stop.is_surely_before(answer));
        self.pick(self.all(EventType::SIGNALING_STOP).filter(|stop| !is_of_earlier_attempt(stop)))
    }

    pub fn is_over(&self) -> bool {
        self.disconnect.is_some() || self.stop().is_some()
    }

    pub fn start_time(&self) -> Time {
        let first = self.events.first().unwrap_or(self.start);
        if self.start.is(EventType::SIGNALING_START) { self.start.at } else { first.at }
    }

    pub fn end_time(&self) -> Option<Time> {
        self.stop().and(self.all(EventType::SIGNALING_STOP).next_back()).map(|stop| stop.at)
    }

    /// The side that the half's Signaling_Start reports.
    pub fn direction(&self) -> Option<Direction> {
        side(self.start).filter(|_| self.start.is(EventType::SIGNALING_START))
    }

    pub fn cause(&self) -> Option<TerminationCause> {
        let services = || self.all(EventType::SERVICE_INSTANCE);
        // An announcement ends normally, which says nothing about why the call was refused.
        (services().filter(|_| self.is_announcement))
            .chain(self.disconnect)
            .chain(self.stop())
            .chain(self.all(EventType::SIGNALING_STOP).rev())
            .chain(services().filter(|_| self.answer.is_none() && self.is_over()))
            .find_map(cause)
    }

    /// A call runs from the first answer to the first disconnect that follows it. Other senders may
    /// report the same answer or disconnect again. An answer after that disconnect starts another
    /// call.
    fn pair_answer_with_disconnect(&mut self) {
        let (answers, disconnects) =
            (self.all(EventType::CALL_ANSWER), self.all(EventType::CALL_DISCONNECT));
        let Some(first) = answers.clone().next() else {
            self.disconnect = self.pick(disconnects);
            return;
        };
        let later = disconnects.clone().filter(|end| !end.is_surely_before(first));
        let is_after = |answer: &Timed<'_>, end: &Timed<'_>| {
            let is_repeat = answer.sender() == first.sender() && end.true_at() < answer.true_at();
            !std::ptr::eq(answer, first) && (is_repeat || end.is_surely_before(answer))
        };
        let first_end = later.clone().next();
        let next = first_end.and_then(|end| answers.clone().find(|answer| is_after(answer, end)));
        // An answer that follows a block belongs to the block's announcement.
        self.second_call = next.filter(|_| self.service("Call_Block").next().is_none());
        let reports =
            answers.filter(|answer| next.is_none_or(|next| answer.true_at() < next.true_at()));
        self.answer = self.pick(reports).or(Some(first));
        // Only the answered attempt has a disconnect, so another sender's disconnect counts even if
        // its clock places it before the answer.
        let from_others = disconnects.filter(|end| end.sender() != first.sender());
        let own = later.filter(|end| next.is_none_or(|next| end.true_at() <= next.true_at()));
        self.disconnect = self.pick(own).or_else(|| self.pick(from_others));
    }

    /// A Signaling_Start that the controlling element sends after its own Signaling_Stop.
    fn find_second_start(&self) -> Option<&'a Timed<'a>> {
        let is_own = |event: &&Timed<'_>| event.sender() == self.start.sender();
        let stop = self.all(EventType::SIGNALING_STOP).find(is_own)?;
        let mut starts = self.all(EventType::SIGNALING_START).filter(is_own);
        let second = starts.find(|start| stop.is_surely_before(start))?;
        let is_expected = |name| self.service(name).next().is_some();
        (!std::ptr::eq(second, self.start)
            && !is_expected("Repeat_Call")
            && !is_expected("Call_Block"))
        .then_some(second)
    }

    /// Chooses among several reports of one event: the originating side's report, or else the
    /// earliest.
    fn pick(&self, reports: impl Iterator<Item = &'a Timed<'a>>) -> Option<&'a Timed<'a>> {
        reports.min_by_key(|report| match side(report) {
            Some(side) => side != Direction::Originating,
            None => Some(report.sender()) != self.originator,
        })
    }

    /// The latest time at which a service counts as used before the answer. The CMS reports
    /// services, so its own report of the answer is preferred for the comparison. A CMS reports the
    /// answer of every incoming call.
    pub fn answered_by(&self) -> Option<Time> {
        let is_from_cms = |answer: &&Timed<'_>| answer.header.element_type == ElementType::CMS;
        let of_cms = self.all(EventType::CALL_ANSWER).find(is_from_cms).map(Timed::true_at);
        let of_gateway = self.answer.filter(|_| !self.is_whole_call() || !is_incoming(self.events));
        of_cms.or(of_gateway.map(|answer| answer.true_at().plus_ms(TOLERANCE_MS)))
    }

    fn find_originator(&self) -> Option<(ElementId, ElementType)> {
        let by_type = |wanted| self.events.iter().find(|event| event.header.element_type == wanted);
        let first = match (self.direction(), self.configuration) {
            (Some(Direction::Originating), _) => Some(self.start),
            (_, Some(Configuration::OffNetToOnNet)) => by_type(ElementType::MGC),
            (_, Some(Configuration::OnNetToOffNet)) => by_type(ElementType::CMS),
            _ => None,
        };
        first.map(Timed::sender)
    }

    fn find_configuration(&self) -> Option<Configuration> {
        use Direction::{Originating, Terminating};

        let started = |element_type, direction| {
            self.all(EventType::SIGNALING_START).any(|start| {
                start.header.element_type == element_type && side(start) == Some(direction)
            })
        };
        let cms_called = started(ElementType::CMS, Terminating);
        let has_gateway = (self.events.iter())
            .any(|event| event.header.element_type == ElementType::MGC && !event.is_auxiliary);

        if started(ElementType::MGC, Originating) {
            Some(Configuration::OffNetToOnNet)
        } else if started(ElementType::CMS, Originating) {
            // In 2001 one BCID covers the whole call, so the absence of an event is evidence too.
            let has_reached_subscriber = self.is_whole_call()
                && (self.all(EventType::QOS_RESERVE).nth(1).is_some()
                    || self.has(EventType::CALL_ANSWER)
                    || self.service("Call_Waiting").next().is_some());
            match () {
                () if has_gateway && !cms_called => Some(Configuration::OnNetToOffNet),
                () => (cms_called || has_reached_subscriber).then_some(Configuration::OnNetToOnNet),
            }
        } else if started(ElementType::MGC, Terminating) {
            Some(Configuration::OnNetToOffNet)
        } else {
            (cms_called && has_gateway).then_some(Configuration::OffNetToOnNet)
        }
    }
}
