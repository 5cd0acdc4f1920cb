//! `rks simulate rx`: makes one call over Rx, so that an operator can test an application manager.

use std::io::{Write, stdout};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Args;
use config::read_text;
use correlator::Period;
use pam::End;
use pam::diameter::Command;
use pam::pcscf::{self, Exchange, Priorities};
use pam::rx::Request;
use pam::sdp::Description;
use serde_json::{Value, json};

use super::args::DiameterArgs;
use crate::commands::client::{Client, Target};
use crate::commands::output::{self, text};

#[derive(Args)]
pub(super) struct Options {
    /// A file with the SDP offer, alone or in a SIP message [default: the offer and answer of a
    /// G.711 call]
    #[arg(long, value_name = "FILE")]
    offer: Option<PathBuf>,
    /// A file with the SDP answer. Without an answer, the gates are reserved but not committed
    #[arg(long, value_name = "FILE", requires = "offer")]
    answer: Option<PathBuf>,
    /// Make the call an incoming call, in which the subscriber sends the SDP answer
    #[arg(long, requires = "offer")]
    incoming: bool,
    /// The subscriber's IP address, if the SDP does not contain it
    #[arg(long, value_name = "ADDRESS")]
    subscriber: Option<IpAddr>,
    /// The address at which the subscriber's media relay receives packets [default: any address]
    #[arg(long, value_name = "ADDRESS:PORT")]
    relay: Option<SocketAddr>,
    /// The IMS Charging Identifier, sent as AF-Charging-Identifier
    #[arg(long)]
    icid: Option<String>,
    /// The name of the application, sent as AF-Application-Identifier
    #[arg(long, value_name = "NAME")]
    application: Option<String>,
    /// How long the call lasts
    #[arg(long, default_value = "0s", value_name = "LENGTH")]
    duration: Period,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    priority: Priority,
    #[command(flatten)]
    diameter: DiameterArgs,
    #[command(flatten)]
    target: Target,
}

#[derive(Args)]
#[command(next_help_heading = "Priority")]
struct Priority {
    /// The call's Resource-Priority header, such as "ets.0, wps.2" [default: the header in the
    /// offer's SIP message]
    #[arg(long, value_name = "VALUES")]
    resource_priority: Option<String>,
    /// Map a Resource-Priority value to a Reservation-Priority. May be repeated [default: wps.0 and
    /// ets.0 map to 15, down to 11 for wps.4 and ets.4]
    #[arg(long, value_name = "VALUE=PRIORITY", value_parser = priority_mapping)]
    resource_value: Vec<(String, u32)>,
    /// The dialled number, which is compared with --access-prefix
    #[arg(long, value_name = "NUMBER")]
    dialled: Option<String>,
    /// Map a dialled access code or number to a Reservation-Priority, such as '*272=11'. May be
    /// repeated
    #[arg(long, value_name = "PREFIX=PRIORITY", value_parser = priority_mapping)]
    access_prefix: Vec<(String, u32)>,
    /// The address to which the subscriber sends SIP. It is used for the signalling flows of a call
    /// that gets its priority from the dialled number
    #[arg(long, value_name = "ADDRESS:PORT")]
    sip: Option<SocketAddr>,
    /// The Service-URN, such as sos for an emergency call
    #[arg(long, value_name = "URN")]
    service_urn: Option<String>,
}

impl Options {
    pub fn run(self) -> Result<()> {
        let steps = self.steps()?;
        let mut pcscf = self.diameter.connect(self.target.local())?;
        // Rx answers do not describe the gates, so they are read from the same server's HTTP API.
        let is_same_server = self.diameter.server.is_none() || self.target.has_url();
        let api = is_same_server.then(|| self.target.connect()).transpose()?;
        let prefix = format!(
            "{};{};{}",
            self.diameter.origin_host,
            config::now().unix_ms(),
            std::process::id()
        );

        let (mut results, mut sessions) = (Vec::new(), Vec::new());
        let outcome = (|| {
            for (name, part, request) in &steps {
                let session = format!("{prefix};{part}");
                let grant = pcscf
                    .authorize(&session, request)
                    .with_context(|| format!("the AAR for the {name}"))?;
                let bcids: Vec<_> =
                    grant.charges.iter().map(|charge| charge.bcid.to_string()).collect();
                sessions.extend((!sessions.contains(&session)).then(|| session.clone()));
                let gates = api.as_ref().map(|api| gates_of(api, request, &session)).transpose()?;
                let result = json!({"step": name, "reservation_priority": request.priority, "bcids": bcids, "gates": gates});
                if !self.json {
                    print_step(&result)?;
                }
                results.push(result);
            }
            anyhow::Ok(pcscf.listen(self.duration.into())?)
        })();
        // End the sessions even after an error, so that no gate is left behind.
        let ended: Result<Vec<_>, _> =
            sessions.iter().map(|session| pcscf.terminate(session)).collect();
        let notices: Vec<_> = outcome?
            .into_iter()
            .map(|(kind, _)| if kind == Command::ABORT { "ASR" } else { "RAR" })
            .collect();
        ended.context("the STR")?;
        if self.json {
            return output::print_json(&json!({"steps": results, "notices": notices}));
        }
        notices.iter().try_for_each(|notice| {
            writeln!(stdout(), "Gates were lost: the application manager sent an {notice}.")
        })?;
        Ok(writeln!(stdout(), "The session has ended.")?)
    }

    /// The AARs to send, each with the name of its step and the suffix of its Session-Id.
    fn steps(&self) -> Result<Vec<(&'static str, &'static str, Request)>> {
        let exchange = self.exchange()?;
        let subscriber = exchange
            .subscriber()
            .context("the SDP does not contain the subscriber's address; use --subscriber")?;
        let message = self.offer.as_deref().map(read_text).transpose()?.unwrap_or_default();
        let (by_header, by_dialling) = self.priority.levels(&message);
        let mut steps = Vec::new();
        if let (None, Some(priority)) = (by_header, by_dialling) {
            let sip = End::new(
                self.priority.sip.map(|sip| sip.ip()),
                Some(self.priority.sip.map_or(5060, |sip| sip.port())),
            );
            steps.push(("signalling", "sip", pcscf::signalling(subscriber, sip, priority)));
        }
        steps.push(("offer", "media", exchange.reserve()));
        steps.extend(exchange.commit().map(|request| ("answer", "media", request)));
        for (.., request) in &mut steps {
            (request.icid, request.application) = (self.icid.clone(), self.application.clone());
            (request.priority, request.service_urn) =
                (by_header.or(by_dialling), self.priority.service_urn.clone());
        }
        Ok(steps)
    }

    fn exchange(&self) -> Result<Exchange> {
        let read = |path: &Path| {
            read_text(path)?.parse::<Description>().with_context(|| path.display().to_string())
        };
        let Some(offer) = &self.offer else {
            return Ok(simulator::sample_call(
                self.subscriber.unwrap_or(Ipv4Addr::new(192, 0, 2, 10).into()),
                49_170,
                false,
            ));
        };
        let mut exchange = Exchange::new(read(offer)?);
        exchange.answer = self.answer.as_deref().map(read).transpose()?;
        (exchange.is_subscribers_offer, exchange.registered_address, exchange.relay) =
            (!self.incoming, self.subscriber, self.relay);
        Ok(exchange)
    }
}

impl Priority {
    /// The Reservation-Priority from the Resource-Priority header, and from the dialled number.
    fn levels(&self, message: &str) -> (Option<u32>, Option<u32>) {
        let mut priorities = Priorities::default();
        priorities.resource_values.splice(..0, self.resource_value.clone());
        priorities.prefixes.clone_from(&self.access_prefix);
        let sent = message
            .lines()
            .filter(|line| line.to_ascii_lowercase().starts_with("resource-priority:"));
        let headers =
            self.resource_priority.as_deref().map_or_else(|| sent.collect(), |given| vec![given]);
        let by_header = headers.iter().find_map(|header| priorities.of_header(header));
        (by_header, self.dialled.as_ref().and_then(|number| priorities.of_dialled(number)))
    }
}

fn gates_of(api: &Client, request: &Request, session: &str) -> Result<Value> {
    let subscriber =
        request.address.map(IpAddr::V4).or(request.prefix.map(|prefix| prefix.addr().into()));
    let query = Vec::from_iter(subscriber.map(|address| ("subscriber", address.to_string())));
    let (sessions, _) = api.list("/v1/pam/sessions", &query, 10_000)?;
    Ok(sessions
        .into_iter()
        .find(|found| found["session_id"] == session)
        .map_or(json!([]), |mut own| own["gates"].take()))
}

fn print_step(step: &Value) -> Result<()> {
    let priority = step["reservation_priority"]
        .as_u64()
        .map(|level| format!(" at priority {level}"))
        .unwrap_or_default();
    let bcids =
        Some(text(&step["bcids"])).filter(|bcids| !bcids.is_empty()).unwrap_or("none".to_owned());
    writeln!(
        stdout(),
        "The AAR for the {} was granted{priority}. BCID: {bcids}",
        text(&step["step"])
    )?;
    let Some(gates) = step["gates"].as_array() else {
        return Ok(writeln!(stdout(), "Use --url to see the gates on that server.\n")?);
    };
    let heading =
        ["GATE", "FLOW", "DIRECTION", "STATE", "r BYTES/S", "b", "CLASS", "DSCP", "CLASSIFIERS"];
    output::print_rows(heading, gates, |gate| {
        let fields = [
            "/gate_id",
            "",
            "/direction",
            "/state",
            "/flow_spec/rate",
            "/flow_spec/bucket",
            "/session_class",
            "/dscp",
            "/classifiers",
        ];
        fields.map(|field| match field {
            "" => format!("{}.{}", text(&gate["component"]), text(&gate["flow"])),
            _ => gate.pointer(field).map(text).unwrap_or_default(),
        })
    })?;
    Ok(writeln!(stdout())?)
}

fn priority_mapping(text: &str) -> Result<(String, u32), &'static str> {
    let (name, priority) = text.rsplit_once('=').unwrap_or_default();
    let priority =
        priority.trim().parse().ok().filter(|priority| *priority <= 15 && !name.trim().is_empty());
    Ok((
        name.trim().to_owned(),
        priority.ok_or("expected NAME=PRIORITY, with a priority from 0 to 15")?,
    ))
}
