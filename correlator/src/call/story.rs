//! Picks out the events that tell a call's story: who started it, and when it was answered and ended.

use em_codec::{AttributeId, Edition, ElementId, ElementType, EventType, TerminationCause, Value};

use crate::Time;
use crate::cdr::{Configuration, Direction, Flow};
use crate::rules::Outline;
use crate::timeline::Timed;

pub(super) struct Story<'a> {
    /// In order of time.
    pub events: &'a [Timed<'a>],
    /// The controlling element's first word: the originating Signaling_Start, if there is one.
    pub start: &'a Timed<'a>,
    pub answer: Option<&'a Timed<'a>>,
    pub disconnect: Option<&'a Timed<'a>>,
    pub configuration: Option<Configuration>,
    /// Whether the answer and the trunks belong to an announcement and not to the call.
    pub is_announcement: bool,
    /// Whether the tone of call waiting came over a trunk (TS 101 909-10 clause 9.2.6).
    has_tone_trunk: bool,
    originator: Option<(ElementId, ElementType)>,
}

impl<'a> Story<'a> {
    pub fn read(events: &'a [Timed<'a>]) -> Option<Self> {
        let start = events.iter().min_by_key(|event| {
            let is_start = event.is(EventType::SIGNALING_START);
            (
                !is_start,
                is_start && side(event) != Some(Direction::Originating),
                control_rank(event),
            )
        })?;
        let mut story = Self {
            events,
            start,
            answer: None,
            disconnect: None,
            configuration: None,
            is_announcement: false,
            has_tone_trunk: false,
            originator: None,
        };
        story.configuration = story.find_configuration();
        story.originator = story.find_originator();
        story.has_tone_trunk = story.find_tone_trunk();
        story.answer = story
            .pick(story.all(EventType::CALL_ANSWER).filter(|answer| !story.is_of_tone(answer)));
        story.disconnect = story.pick_after_answer(EventType::CALL_DISCONNECT);
        if story.has_tone_trunk && story.answer.is_none() {
            story.disconnect = None;
        }
        Some(story)
    }

    pub fn disown_answer(&mut self) {
        (self.answer, self.disconnect, self.is_announcement) = (None, None, true);
    }

    pub fn all(
        &self,
        wanted: EventType,
    ) -> impl DoubleEndedIterator<Item = &'a Timed<'a>> + use<'a> {
        self.events.iter().filter(move |event| event.is(wanted))
    }

    pub fn has(&self, event_type: EventType) -> bool {
        self.all(event_type).next().is_some()
    }

    /// The Service_Instance events that name this service.
    pub fn service(&self, name: &'static str) -> impl Iterator<Item = &'a Timed<'a>> + use<'a> {
        self.all(EventType::SERVICE_INSTANCE).filter(move |event| is_service(event, name))
    }

    /// Whether an event is about the tone's trunk. The called party of a waiting call is on-net,
    /// so the real answer is the CMS's, and only an incoming call has a trunk: its first.
    pub fn is_of_tone(&self, event: &Timed<'_>) -> bool {
        let is_own_trunk = || {
            let first =
                self.all(EventType::INTERCONNECT_START).next().filter(|_| self.is_incoming());
            first.is_some_and(|first| std::ptr::eq(first.event, event.event))
        };
        self.has_tone_trunk
            && match event.header.event_type {
                EventType::CALL_ANSWER => event.header.element_type == ElementType::MGC,
                EventType::INTERCONNECT_START | EventType::INTERCONNECT_STOP => !is_own_trunk(),
                _ => false,
            }
    }

    /// The Signaling_Stop that ended the call, as against one that ended an earlier attempt.
    pub fn stop(&self) -> Option<&'a Timed<'a>> {
        self.pick_after_answer(EventType::SIGNALING_STOP)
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

    pub fn outline(&self, flows: &[Flow]) -> Outline<'a> {
        Outline {
            events: self.events,
            edition: self.start.header.edition(),
            element_type: self.start.header.element_type,
            configuration: self.configuration,
            direction: self.direction(),
            answered: self.answer.is_some(),
            committed: flows
                .iter()
                .any(|flow| flow.committed_at.is_some() || flow.committed_seconds > Some(0)),
            cause: self.cause(),
        }
    }

    fn direction(&self) -> Option<Direction> {
        side(self.start).filter(|_| self.start.is(EventType::SIGNALING_START))
    }

    fn cause(&self) -> Option<TerminationCause> {
        let services = || self.all(EventType::SERVICE_INSTANCE);
        // An announcement ends normally, which says nothing about why the call was refused.
        (services().filter(|_| self.is_announcement))
            .chain(self.disconnect)
            .chain(self.stop())
            .chain(self.all(EventType::SIGNALING_STOP).rev())
            .chain(services().filter(|_| self.answer.is_none() && self.is_over()))
            .find_map(cause)
    }

    /// Of several reports of one event: the originating side's, else the earliest.
    fn pick(&self, reports: impl Iterator<Item = &'a Timed<'a>>) -> Option<&'a Timed<'a>> {
        reports.min_by_key(|report| match side(report) {
            Some(side) => side != Direction::Originating,
            None => Some(report.sender()) != self.originator,
        })
    }

    fn pick_after_answer(&self, event_type: EventType) -> Option<&'a Timed<'a>> {
        // Two clocks differ a little, so a very short call may seem to end before its answer.
        let is_earlier_attempt = |end: &Timed<'_>, answer: &Timed<'_>| {
            let margin_ms = if end.sender() == answer.sender() { 0 } else { 5000 };
            end.is_surely_before(answer) && answer.at.ms_since(end.at) > margin_ms
        };
        let ends = || self.all(event_type);
        let later =
            ends().filter(|end| !self.answer.is_some_and(|answer| is_earlier_attempt(end, answer)));
        // No attempt but the answered one is disconnected, however wrong its sender's clock.
        self.pick(later)
            .or_else(|| self.pick(ends().filter(|_| event_type == EventType::CALL_DISCONNECT)))
    }

    fn is_incoming(&self) -> bool {
        self.configuration == Some(Configuration::OffNetToOnNet)
    }

    fn find_tone_trunk(&self) -> bool {
        let own_trunks = usize::from(self.is_incoming());
        self.all(EventType::INTERCONNECT_START).nth(own_trunks).is_some()
            && self.service("Call_Waiting").next().is_some()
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
        let has_gateway =
            self.events.iter().any(|event| event.header.element_type == ElementType::MGC);
        // In 2001 one BCID holds the whole call, so what is absent tells something too.
        let is_whole_call = self.start.header.edition() == Edition::Etsi2001;
        let has_two_subscribers =
            is_whole_call && self.all(EventType::QOS_RESERVE).nth(1).is_some();
        let is_half_with_tone = !is_whole_call && self.service("Call_Waiting").next().is_some();

        if started(ElementType::MGC, Originating) {
            Some(Configuration::OffNetToOnNet)
        } else if started(ElementType::CMS, Originating) {
            // Only an on-net party has call waiting.
            if cms_called || self.service("Call_Waiting").next().is_some() {
                Some(Configuration::OnNetToOnNet)
            } else if has_gateway {
                Some(Configuration::OnNetToOffNet)
            } else {
                let reached =
                    has_two_subscribers || (is_whole_call && self.has(EventType::CALL_ANSWER));
                reached.then_some(Configuration::OnNetToOnNet)
            }
        } else if started(ElementType::MGC, Terminating) {
            Some(Configuration::OnNetToOffNet)
        } else {
            (cms_called && has_gateway && !is_half_with_tone)
                .then_some(Configuration::OffNetToOnNet)
        }
    }
}

pub(super) fn is_service(event: &Timed<'_>, name: &str) -> bool {
    event.text(AttributeId::SERVICE_NAME).is_some_and(|found| found.eq_ignore_ascii_case(name))
}

pub(super) fn side(event: &Timed<'_>) -> Option<Direction> {
    match event.unsigned(AttributeId::DIRECTION_INDICATOR)? {
        1 => Some(Direction::Originating),
        2 => Some(Direction::Terminating),
        _ => None,
    }
}

pub(super) fn cause(event: &Timed<'_>) -> Option<TerminationCause> {
    match event.get(AttributeId::CALL_TERMINATION_CAUSE)? {
        Value::TerminationCause(cause) => Some(cause),
        _ => None,
    }
}

/// A CMTS controls only a gate that nobody else reports.
fn control_rank(event: &Timed<'_>) -> u8 {
    match event.header.element_type {
        ElementType::CMS | ElementType::MGC => 0,
        ElementType::POLICY_SERVER => 1,
        _ => 2,
    }
}
