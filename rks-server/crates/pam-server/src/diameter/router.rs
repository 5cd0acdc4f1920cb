//! Checks each Rx or Ru request, and puts it into the queue of its application.

use std::sync::Arc;
use std::time::Instant;

use pam::diameter::{Code, Command, Fault, Message, Outcome, RU, RX};
use pam::ru::Key;
use pam::{Client, Rank};
use tokio_util::sync::CancellationToken;

use crate::dispatcher::Dispatcher;
use crate::peers::Peer;
use crate::queue::SessionQueue;
use crate::responder::{QueuedRequest, Responder, overloaded};
use crate::ru::is_initial_gates_session;
use crate::settings::Settings;

pub(crate) struct Router {
    pub settings: Settings,
    pub responder: Arc<Responder>,
    pub session_queue: Arc<SessionQueue>,
    pub ru_queue: Arc<Dispatcher<QueuedRequest>>,
    /// New requests are refused once this is cancelled.
    pub stop: CancellationToken,
}

impl Router {
    /// Queues a request, or refuses it at once. This never waits, so that an urgent request cannot
    /// be left in the socket's buffer behind other requests.
    pub fn route(&self, peer: &Arc<Peer>, request: &Message<'_>, bytes: &[u8]) {
        if let Err(fault) = self.enqueue(peer, request, bytes) {
            self.responder.answer(peer, request, &fault.into());
        }
    }

    fn enqueue(&self, peer: &Arc<Peer>, request: &Message<'_>, bytes: &[u8]) -> Result<(), Fault> {
        check_supported(peer, request.command)?;
        let client = Client { identity: request.check()?, via: peer.identity.host.clone() };
        let id = request.session_id()?;
        request.avps.required(Code::DESTINATION_REALM)?;
        if self.stop.is_cancelled() {
            return Err(Fault::new(Outcome::TOO_BUSY, "the server is stopping"));
        }
        let queued = QueuedRequest {
            bytes: bytes.to_vec(),
            client,
            peer: peer.clone(),
            arrived: Instant::now(),
        };
        if request.command.application == RU {
            self.enqueue_ru(&self.address_key(request).unwrap_or_else(|| id.to_owned()), queued);
        } else if is_initial_gates_session(id) {
            let session_id = request.avps.required(Code::SESSION_ID)?;
            return Err(session_id.invalid("is reserved for the PAM's own use"));
        } else {
            self.session_queue.push_request(id, self.session_queue.rank(id, request), queued);
        }
        Ok(())
    }

    fn enqueue_ru(&self, key: &str, queued: QueuedRequest) {
        for shed in self.ru_queue.push(key, Rank::Upkeep, queued.size(), queued) {
            if let Some(request) = shed.message() {
                self.responder.answer(&shed.peer, &request, &overloaded(&request).into());
            }
        }
    }

    /// Ru requests are queued by address, so that a push and a release of one address stay in
    /// order.
    fn address_key(&self, request: &Message<'_>) -> Option<String> {
        let key = Key::read(request.avps, self.settings.address_realm()).ok()??;
        Some(format!("{} {}", key.realm, key.address))
    }
}

fn check_supported(peer: &Peer, command: Command) -> Result<(), Fault> {
    let Command { application, code } = command;
    let is_negotiated = [(0, true), (RX, peer.capabilities.rx), (RU, peer.capabilities.ru)]
        .contains(&(application, true));
    if !is_negotiated {
        let why = format!("application {application} is not served on this connection");
        return Err(Fault::new(Outcome::APPLICATION_UNSUPPORTED, why));
    }
    if ![Command::AUTHORIZE, Command::TERMINATE, Command::USER_DATA, Command::PUSH]
        .contains(&command)
    {
        let why = format!("command {code} is not served");
        return Err(Fault::new(Outcome::COMMAND_UNSUPPORTED, why));
    }
    Ok(())
}
