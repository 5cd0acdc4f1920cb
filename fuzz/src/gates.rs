//! Checks for the application manager's parsers: Diameter, COPS, IP filter rules and SDP. Input
//! that parses is taken as far as the gates that it would set.

use pam::diameter::{self, Capabilities, Reply};
use pam::pcscf::Exchange;
use pam::ru::{Push, Question};
use pam::rx::Request;
use pam::{Filter, Policy, Service, Session};

use crate::fixtures::{bcid, diameter_request, identity};

thread_local! {
    static POLICY: Policy = Policy::default();
}

pub fn diameter(bytes: &[u8]) {
    let Some(message) = diameter::Message::parse(bytes) else { return };
    let _ = (Request::urgency(message.avps), message.result(), pam::rx::Grant::read(message.avps));
    let _ = (Capabilities::new(true).shared_with(&message), Question::read(message.avps, "realm"));
    if let Ok(push) = Push::read(message.avps, "realm") {
        // Escapes may have made a text longer than is allowed.
        let again = Push::read(parse(&diameter_request(&push.write())).avps, "realm");
        assert!(again.map_or_else(
            |fault| fault.message.contains("longer"),
            |again| again.key() == push.key()
        ));
        if let Push::Profile(key, profile) = push {
            assert_eq!(pam::ru::Profile::decode(&profile.encode()).as_ref(), Some(&*profile));
            profile.initial_gates.iter().for_each(|gates| {
                check_gate_sets(POLICY.with(|policy| gates.gates(key.address, policy).0))
            });
        }
    }
    let served = message.check().and_then(|_| authorize(&Request::read(message.avps)?));
    let answer = identity()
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
        check_gate_sets(
            POLICY.with(|policy| gates.gates(subscriber.parse().expect("a network"), policy).0),
        );
    }
}

/// The input is an SDP offer, optionally followed by a form feed and the answer.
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
        let _ = Request::read(parse(&diameter_request(&request.write())).avps)
            .and_then(|request| authorize(&request));
    }
}

/// Checks that repeating an AAR changes no gate, and that the session decodes as it was encoded.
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
    check_gate_sets(wanted);
    Ok(())
}

/// Checks that each Gate-Set decodes with the gate spec and classifiers that were encoded.
fn check_gate_sets(wanted: Vec<pam::Setting>) {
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

fn parse(bytes: &[u8]) -> diameter::Message<'_> {
    diameter::Message::parse(bytes).expect("our own message has a header")
}
