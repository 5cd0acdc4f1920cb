//! Requests, written briefly.

#![allow(dead_code, reason = "each test that includes this uses a part of it")]

use pam::diameter::{Builder, Code, Command, Fault, Identity, Message};
use pam::rx::{Component, Flow, Request};
use pam::{Policy, Service, Setting};

pub const FILTERS: [&str; 2] = [
    "permit in 17 from 192.0.2.10 to 198.51.100.7 30000",
    "permit out 17 from 198.51.100.7 to 192.0.2.10 49170",
];

/// A message with this body.
pub fn message(body: &Builder) -> Vec<u8> {
    let node = Identity { host: "a.example.net".to_owned(), realm: "example.net".to_owned() };
    node.request(Command::AUTHORIZE, "session", &node, body)
}

pub fn flow(number: u32, filters: &[&str]) -> Flow {
    let mut flow = Flow::default();
    (flow.number, flow.filters) =
        (number, filters.iter().map(|rule| rule.parse().unwrap()).collect());
    flow
}

/// A call from 192.0.2.10 with one flow. In each Codec-Data, `;` stands for a line's end.
pub fn call(codec_data: &[&str]) -> Request {
    let mut body = Builder::default();
    body.group(Code::MEDIA_COMPONENT_DESCRIPTION, |out| {
        out.number(Code::MEDIA_COMPONENT_NUMBER, 1);
        codec_data
            .iter()
            .fold(out, |out, text| out.bytes(Code::CODEC_DATA, text.replace("; ", "\r\n")))
    });
    let mut request = Request::read(Message::parse(&message(&body)).unwrap().avps).unwrap();
    request.set_subscriber([192, 0, 2, 10].into());
    request.components[0].flows.push(flow(1, &FILTERS));
    request
}

pub fn g711() -> Request {
    call(&["uplink; offer; m=audio 1 RTP/AVP 0"])
}

/// A request that changes component 1 alone.
pub fn change(edit: impl FnOnce(&mut Component)) -> Request {
    let (mut request, mut component) = (Request::default(), Component::default());
    component.number = 1;
    edit(&mut component);
    request.components.push(component);
    request
}

/// The gates after these requests, each of which goes over the wire.
pub fn try_gates(policy: &Policy, requests: &[Request]) -> Result<Vec<Setting>, Fault> {
    let mut service = Service::default();
    for request in requests {
        service = service
            .updated(&Request::read(Message::parse(&message(&request.write())).unwrap().avps)?)?;
    }
    policy.gates(&service, true)
}

pub fn gates(requests: &[Request]) -> Vec<Setting> {
    try_gates(&Policy::default(), requests).unwrap()
}

pub fn classifiers(gates: &[Setting]) -> Vec<Vec<String>> {
    gates.iter().map(|gate| gate.classifiers.iter().map(ToString::to_string).collect()).collect()
}
