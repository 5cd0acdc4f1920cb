//! Numbers each command, and pairs it with its response.

use std::net::IpAddr;

use pam::cops::{Command, CommandType, Message};
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::{Failure, Link, Open, Sighting, State};
use crate::lock;

/// The most gates that a synchronization may report: some 200 MB of them.
const MAX_SIGHTINGS: usize = 4_000_000;

/// The last message of a transaction, and the Synch-Reports that came before it.
type Response = (Command, Vec<Sighting>);

/// It stays after its time-out, so that a late acknowledgement is known for what it is.
pub(super) struct Waiter {
    reply: oneshot::Sender<Response>,
    subscriber: Option<IpAddr>,
    makes_gate: bool,
    sightings: Vec<Sighting>,
}

impl Link {
    /// Sends a command, and gives its acknowledgement.
    pub async fn ask(&self, command: Command) -> Result<Command, Failure> {
        self.exchange(command).await.map(|(response, _)| response)
    }

    pub(super) async fn exchange(&self, command: Command) -> Result<Response, Failure> {
        let (reply, mut response) = oneshot::channel();
        let transaction = lock(&self.state).send(command, reply).ok_or(Failure::Unreachable)?;
        let mut progress = 0;
        let result = loop {
            match timeout(self.timeout, &mut response).await {
                Ok(Ok((Command { error: Some(error), .. }, _))) => {
                    break Err(Failure::Refused(error));
                }
                Ok(response) => break response.or(Err(Failure::Silent)),
                // A synchronization may take as long as it goes on reporting.
                Err(_) => match lock(&self.state).waiting.get(&transaction) {
                    Some(waiter) if waiter.sightings.len() > progress => {
                        progress = waiter.sightings.len();
                    }
                    _ => break Err(Failure::Silent),
                },
            }
        };
        let [done, refused, unanswered] = &self.outcomes;
        match result {
            Ok(_) => done.inc(),
            Err(Failure::Refused(_)) => refused.inc(),
            Err(_) => {
                self.raise_doubt();
                unanswered.inc()
            }
        };
        result
    }

    pub(super) fn take_response(&self, response: Command) {
        let mut state = lock(&self.state);
        let is_about = |waiter: &&mut Waiter| {
            waiter.subscriber.zip(response.subscriber).is_none_or(|(a, b)| a == b)
        };
        let Some(waiter) = state.waiting.get_mut(&response.transaction).filter(is_about) else {
            // A gate has been made or changed, and we cannot tell for whom.
            if response.kind == CommandType::SET_ACK {
                self.raise_doubt();
            }
            return;
        };
        if response.kind == CommandType::SYNCH_REPORT {
            let has_room = waiter.sightings.len() < MAX_SIGHTINGS && !waiter.reply.is_closed();
            waiter.sightings.extend(Sighting::of(&response).filter(|_| has_room));
            return;
        }
        let Some(Waiter { reply, makes_gate, sightings, .. }) =
            state.waiting.remove(&response.transaction)
        else {
            return;
        };
        if let Err((late, _)) = reply.send((response, sightings))
            && makes_gate
            && late.kind == CommandType::SET_ACK
        {
            // Its AAR has been refused, so nobody knows of this gate.
            state.send(late.about_the_same(CommandType::DELETE), oneshot::channel().0);
        }
    }
}

impl State {
    /// Gives the transaction's number, unless there is no connection.
    fn send(&mut self, mut command: Command, reply: oneshot::Sender<Response>) -> Option<u16> {
        let open = self.open.as_mut()?;
        let is_free = |number: &u16| {
            *number != 0 && self.waiting.get(number).is_none_or(|old| old.reply.is_closed())
        };
        let number =
            (1..=u16::MAX).map(|step| self.last_transaction.wrapping_add(step)).find(is_free)?;
        let makes_gate = command.kind == CommandType::SET && command.gate_id.is_none();
        self.waiting.insert(
            number,
            Waiter { reply, subscriber: command.subscriber, makes_gate, sightings: Vec::new() },
        );
        (self.last_transaction, command.transaction) = (number, number);
        open.decide(command);
        Some(number)
    }
}

impl Open {
    /// The first decision is the answer to the PEP's request.
    pub(super) fn decide(&mut self, command: Command) {
        let is_solicited = !std::mem::replace(&mut self.has_decided, true);
        let decision = Message::Decision {
            handle: self.handle.clone(),
            is_solicited,
            command: Box::new(command),
        };
        self.outbox.post(&decision.encode());
    }

    /// Each key is owed a receipt (Multimedia clause 6.4.3.1).
    pub(super) fn acknowledge(&mut self, report: &Command) {
        if report.receipt_key.is_some() {
            let mut receipt = Command::new(CommandType::MSG_RECEIPT);
            receipt.receipt_key = report.receipt_key;
            self.decide(receipt);
        }
    }
}
