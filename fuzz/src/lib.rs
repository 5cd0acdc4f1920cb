//! One function for each parser. It takes any bytes as far through the product as they get, and
//! panics if something that must hold does not. `fuzz/run` looks for such bytes.

mod files;
mod seeds;

use correlator::cdr::Status;
use correlator::{Call, ClockSteps, Context, EventSet, FeedHead, Received, Rules, Source, Time};
use em_codec::file::{FileHeader, Record, RecordReader, scrub_interception};
use em_codec::radius::{Packet, PacketBuilder, RetransmitIds, RetransmitRequest, STANDARD_SECRET};
use em_codec::{EventMessage, Framing};
use pam::diameter::{self, Capabilities, Identity, Reply};
use pam::pcscf::Exchange;
use pam::ru::{Push, Question};
use pam::rx::Request;
use pam::{Filter, Policy, Service, Session};

pub use self::seeds::seeds;

pub type Check = fn(&[u8]);

pub const TARGETS: [(&str, Check); 9] = [
    ("radius", radius),
    ("event", event),
    ("event_file", event_file),
    ("detail_file", detail_file),
    ("capture", capture),
    ("diameter", diameter),
    ("cops", cops),
    ("filter", filter),
    ("sdp", sdp),
];

thread_local! {
    static RULES: Rules = Rules::builtin();
    static POLICY: Policy = Policy::default();
}

pub fn radius(bytes: &[u8]) {
    let Ok(packet) = Packet::parse(bytes) else { return };
    let _ = (
        packet.verify_request(STANDARD_SECRET),
        RetransmitRequest::find(&packet, &RetransmitIds::default()),
    );
    assert!(Packet::parse(&PacketBuilder::response_to(&packet).sign(STANDARD_SECRET)).is_ok());
    read_events(Framing::Radius, &packet.unsigned_attributes());
}

/// The first byte chooses the framing. All the events are then correlated as one call.
pub fn event(bytes: &[u8]) {
    let Some((choice, bytes)) = bytes.split_first() else { return };
    let events = read_events(
        [Framing::Radius, Framing::Narrow, Framing::Wide][usize::from(*choice) % 3],
        bytes,
    );
    let received = |event| Received::new(event, Source::File(1, None), Time::default());
    let set: EventSet = events.into_iter().map(received).collect();
    let mut stored = Vec::new();
    set.encode(&mut stored);
    assert_eq!(EventSet::decode(&stored).as_ref(), Some(&set));
    RULES.with(|rules| {
        let steps = ClockSteps::default();
        let Some(call) = Call::read(&set, Context::new(rules, &None, &steps)) else { return };
        let cdr = call.into_cdr(Status::Incomplete);
        assert!(cdr.duration_ms.is_none_or(|ms| ms >= 0));
        let revision =
            FeedHead::default().append(cdr, None).ok().flatten().expect("a first revision");
        // PostgreSQL takes no NUL, and one such record would stall the correlator.
        assert!(!revision.json.replace(r"\\", "").contains(r"\u0000"));
    });
}

pub fn event_file(bytes: &[u8]) {
    scrub_interception(&mut bytes.to_vec());
    let _ = (FileHeader::is_begun_by(bytes), RecordReader::is_converted_header(bytes));
    let Some(header) = FileHeader::decode(bytes) else { return };
    let (mut records, mut rest) =
        (RecordReader::new(&header), &bytes[header.format.header_len()..]);
    let mut left = rest.len();
    while let Ok(Some(record)) = records.next(&mut rest) {
        assert!(
            std::mem::replace(&mut left, rest.len()) > rest.len(),
            "a record that takes no bytes never ends"
        );
        if let Record::Event(framing, attributes) = record {
            read_events(framing, attributes);
        }
    }
}

pub fn detail_file(bytes: &[u8]) {
    files::read_detail(bytes, |framing, attributes| drop(read_events(framing, attributes)));
}

pub fn capture(bytes: &[u8]) {
    files::read_capture(bytes, |framing, attributes| drop(read_events(framing, attributes)));
}

pub fn diameter(bytes: &[u8]) {
    let Some(message) = diameter::Message::parse(bytes) else { return };
    let _ = (Request::urgency(message.avps), message.result(), pam::rx::Grant::read(message.avps));
    let _ = (Capabilities::new(true).shared_with(&message), Question::read(message.avps, "realm"));
    if let Ok(push) = Push::read(message.avps, "realm") {
        // Escapes may have made a text longer than is allowed.
        let again = Push::read(parse(&wrap(&push.write())).avps, "realm");
        assert!(again.map_or_else(
            |fault| fault.message.contains("longer"),
            |again| again.key() == push.key()
        ));
        if let Push::Profile(key, profile) = push {
            assert_eq!(pam::ru::Profile::decode(&profile.encode()).as_ref(), Some(&*profile));
            profile.initial_gates.iter().for_each(|gates| {
                set_gates(POLICY.with(|policy| gates.gates(key.address, policy).0))
            });
        }
    }
    let served = message.check().and_then(|_| authorize(&Request::read(message.avps)?));
    let answer = node()
        .answer(&message, &served.map_or_else(Reply::from, |()| diameter::Outcome::SUCCESS.into()));
    assert!(answer.len().is_multiple_of(4) && parse(&answer).hop_by_hop == message.hop_by_hop);
}

pub fn cops(bytes: &[u8]) {
    use pam::cops::Message;

    let Ok(message) = Message::decode(bytes) else { return };
    if let Message::Report { command, .. } | Message::Decision { command, .. } = &message {
        let _ = command.error.map(|error| error.to_string());
        command.classifiers.iter().for_each(|(_, classifier)| drop(classifier.to_string()));
    }
    assert!(message.encode().len().is_multiple_of(4));
}

pub fn filter(bytes: &[u8]) {
    let Ok(filter) = String::from_utf8_lossy(bytes).parse::<Filter>() else { return };
    assert_eq!(filter.to_string().parse().as_ref(), Ok(&filter));
    let mut gates = pam::ru::InitialGates::default();
    gates.filters.push(filter.to_string());
    for subscriber in ["192.0.2.10/32", "2001:db8::/64"] {
        set_gates(
            POLICY.with(|policy| gates.gates(subscriber.parse().expect("a network"), policy).0),
        );
    }
}

/// An offer, then a form feed and the answer.
pub fn sdp(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let (offer, answer) = text.split_once('\x0c').unwrap_or((&text, &text));
    let Ok(offer) = offer.parse() else { return };
    let mut exchange = Exchange::new(offer);
    (exchange.answer, exchange.is_subscribers_offer) =
        (answer.parse().ok(), bytes.len().is_multiple_of(2));
    for mut request in [exchange.reserve()].into_iter().chain(exchange.commit()) {
        (request.is_forked, request.priority) =
            (bytes.len().is_multiple_of(3), Some(bytes.len() as u32 % 16));
        let _ = Request::read(parse(&wrap(&request.write())).avps)
            .and_then(|request| authorize(&request));
    }
}

/// The events that would be stored, none of which may be of interception.
fn read_events(framing: Framing, bytes: &[u8]) -> Vec<EventMessage> {
    let stripped = framing.strip_interception(bytes);
    let kept = stripped.as_ref().map_or(bytes, |stripped| &stripped.bytes);
    let events: Vec<_> = framing.events(kept).flatten().collect();
    for event in &events {
        assert!(event.header.event_object != 1 && !event.header.event_type.is_interception());
        for attribute in event.attributes() {
            assert!(!attribute.id.is_interception());
            let text = attribute.value().to_string();
            assert!(!text.contains(char::is_control), "{:?} is {text:?}", attribute.id);
        }
        let _ = (event.deviations(), Framing::Radius.encode(event, &mut Vec::new()));
    }
    events
}

/// The same AAR twice must change no gate, and the session must read back as it was stored.
fn authorize(request: &Request) -> Result<(), diameter::Fault> {
    let mut session = Session::new("session".to_owned(), bcid(), 0);
    session.service = Service::default().updated(request)?;
    let wanted = POLICY.with(|policy| policy.gates(&session.service, true))?;
    assert_eq!(Session::decode(&session.encode()).as_ref(), Some(&session));
    let again = session
        .service
        .updated(request)
        .and_then(|service| POLICY.with(|policy| policy.gates(&service, true)));
    assert!(request.is_forked || again.is_err() || again.as_ref() == Ok(&wanted));
    set_gates(wanted);
    Ok(())
}

/// Each Gate-Set must read back whole.
fn set_gates(wanted: Vec<pam::Setting>) {
    for setting in wanted {
        let command = setting.into_gate(([192, 0, 2, 9], 3918).into(), 1, bcid()).set_command(None);
        let bytes =
            pam::cops::Message::Report { handle: Vec::new(), command: Box::new(command.clone()) }
                .encode();
        let Ok(pam::cops::Message::Report { command: read, .. }) =
            pam::cops::Message::decode(&bytes)
        else {
            panic!("our own Gate-Set does not decode");
        };
        assert_eq!((read.spec, &read.classifiers), (command.spec, &command.classifiers));
    }
}

fn bcid() -> em_codec::Bcid {
    em_codec::Bcid::from_bytes(&[0; 24]).expect("24 bytes")
}

fn node() -> Identity {
    Identity { host: "a.example.net".to_owned(), realm: "example.net".to_owned() }
}

fn wrap(body: &diameter::Builder) -> Vec<u8> {
    node().request(diameter::Command::AUTHORIZE, "session", &node(), body)
}

fn parse(bytes: &[u8]) -> diameter::Message<'_> {
    diameter::Message::parse(bytes).expect("our own message has a header")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_seed_and_every_past_finding_passes() {
        let findings =
            include_str!("../findings.txt").lines().filter(|line| !line.starts_with('#'));
        let findings = findings
            .filter_map(|line| line.split_once(' '))
            .map(|(target, digits)| (target, hex::decode(digits).unwrap()));
        let inputs: Vec<_> = seeds().into_iter().chain(findings).collect();
        for (name, check) in TARGETS {
            let own = inputs.iter().filter(|(target, _)| *target == name);
            assert!(own.map(|(_, bytes)| check(bytes)).count() > 0, "{name} has no seed");
        }
    }
}
