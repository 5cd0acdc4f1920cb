//! One Diameter connection: capabilities, watchdog and disconnection (RFC 6733 clause 5).

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use pam::diameter::{
    Builder, Capabilities, Code, Command, Fault, Identity, Message, Outcome, Reply,
};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tracing::{info, warn};

use super::Manager;
use super::peers::{Peer, post_request};
use super::transport::{self, DIAMETER, Outbox, Wire};

const MAX_CONNECTIONS: usize = 256;

/// Connections from addresses that are not listed get this far only to be told so.
const MAX_STRANGERS: usize = 8;

const CAPABILITIES_DEADLINE: Duration = Duration::from_secs(10);
const REDIAL_AFTER: Duration = Duration::from_secs(1);

/// Disconnect-Cause: the peer may connect again.
const REBOOTING: u32 = 0;

/// A connection, whether or not it has a peer yet.
struct Conversation<'m> {
    manager: &'m Manager,
    wire: Wire,
    outbox: Arc<Outbox>,
    address: SocketAddr,
    host: Option<String>,
}

impl Manager {
    pub(super) async fn accept(self: &Arc<Self>, socket: TcpListener) {
        let [listed, strangers] =
            [MAX_CONNECTIONS, MAX_STRANGERS].map(|places| Arc::new(Semaphore::new(places)));
        loop {
            let (stream, address) = match socket.accept().await {
                Ok((stream, address)) => {
                    (stream, SocketAddr::new(address.ip().to_canonical(), address.port()))
                }
                Err(error) => {
                    warn!("cannot accept a Diameter connection: {error}");
                    sleep(Duration::from_secs(1)).await;
                    continue;
                }
            };
            let is_listed = self.settings().peers.iter().any(|peer| peer.has_address(address.ip()));
            let places = if is_listed { &listed } else { &strangers };
            let Ok(place) = places.clone().try_acquire_owned() else {
                self.report_end(address, None, &anyhow!("there are too many connections"));
                continue;
            };
            let manager = self.clone();
            self.connections.spawn(async move {
                manager.converse(stream, address, false).await;
                drop(place);
            });
        }
    }

    /// Keeps a connection to each peer that has a port, unless it has made one itself.
    pub(super) async fn keep_dialling(self: &Arc<Self>) {
        let mut calls: HashMap<SocketAddr, JoinHandle<()>> = HashMap::new();
        loop {
            calls.retain(|_, call| !call.is_finished());
            for peer in &self.settings().peers {
                let is_connected =
                    peer.host.as_ref().is_some_and(|host| self.peers.named(host).is_some());
                let Some((address, transport)) = peer.dial.filter(|_| !is_connected) else {
                    continue;
                };
                let manager = self.clone();
                calls.entry(address).or_insert_with(|| {
                    self.connections.spawn(async move {
                        match transport::connect(address, transport).await.context("cannot connect")
                        {
                            Ok(stream) => manager.converse(stream, address, true).await,
                            Err(error) => manager.report_end(address, None, &error),
                        }
                    })
                });
            }
            sleep(REDIAL_AFTER).await;
        }
    }

    async fn converse(&self, stream: TcpStream, address: SocketAddr, is_dialled: bool) {
        let Ok(wire) = Wire::new(stream, DIAMETER) else { return };
        let mut conversation =
            Conversation { manager: self, wire, outbox: Arc::default(), address, host: None };
        if let Some(Err(error)) =
            self.hang_up.run_until_cancelled(conversation.run(is_dialled)).await
        {
            self.report_end(address, conversation.host.take(), &error);
        } else if conversation.host.is_some() {
            conversation.take_leave().await;
        }
        conversation.wire.close(&conversation.outbox).await;
    }

    fn report_end(&self, address: SocketAddr, host: Option<String>, error: &anyhow::Error) {
        let why = config::describe(error);
        if self.peers.note_end(address, host.clone(), &why) {
            warn!(%address, host, "no Diameter connection: {why}");
        }
    }
}

impl Conversation<'_> {
    /// Ends only with the reason why.
    async fn run(&mut self, is_dialled: bool) -> Result<()> {
        let greeting =
            async { if is_dialled { self.greet().await } else { self.be_greeted().await } };
        let (identity, capabilities) = timeout(CAPABILITIES_DEADLINE, greeting)
            .await
            .context("no capabilities exchange in 10 s")??;
        info!(address = %self.address, host = identity.host, "a Diameter peer has connected");
        let peer = Arc::new(Peer::new(identity, self.address, capabilities, self.outbox.clone()));
        let Manager { peers, shared, .. } = self.manager;
        peers.add(peer.clone());
        shared.metrics.pam_peers.inc();
        let ended = self.serve(&peer).await;
        shared.metrics.pam_peers.dec();
        peers.remove(&peer);
        ended
    }

    async fn be_greeted(&mut self) -> Result<(Identity, Capabilities)> {
        let bytes = self.wire.receive(&self.outbox).await?;
        let request = Message::parse(&bytes)
            .filter(|first| first.is_request() && first.command == Command::CAPABILITIES);
        self.answer_capabilities(&request.context("its first message was no CER")?)
    }

    fn answer_capabilities(&mut self, request: &Message<'_>) -> Result<(Identity, Capabilities)> {
        let judged = self.judge(request);
        let mut reply = judged.clone().map_or_else(Reply::from, |_| Outcome::SUCCESS.into());
        self.own_capabilities().write(self.wire.local.ip(), &mut reply.avps);
        self.answer(request, &reply);
        Ok(judged?)
    }

    async fn greet(&mut self) -> Result<(Identity, Capabilities)> {
        let mut body = Builder::default();
        self.own_capabilities().write(self.wire.local.ip(), &mut body);
        self.request(Command::CAPABILITIES, &body);
        let bytes = self.wire.receive(&self.outbox).await?;
        let answer = Message::parse(&bytes)
            .filter(|first| !first.is_request() && first.command == Command::CAPABILITIES);
        let answer = answer.context("its first message was no CEA")?;
        answer.result().context("it refused us")?;
        Ok(self.judge(&answer)?)
    }

    fn judge(&mut self, message: &Message<'_>) -> Result<(Identity, Capabilities), Fault> {
        let identity = message.check()?;
        self.host = Some(identity.host.clone());
        self.check_listed(&identity.host)?;
        Ok((identity, self.own_capabilities().shared_with(message)?))
    }

    fn check_listed(&self, host: &str) -> Result<(), Fault> {
        let peers = &self.manager.settings().peers;
        if peers.iter().any(|peer| peer.has_address(self.address.ip()) && peer.may_be(host)) {
            return Ok(());
        }
        Err(Fault::new(Outcome::UNKNOWN_PEER, "no [[pam.peer]] has this address and Origin-Host"))
    }

    /// The watchdog is that of RFC 3539 clause 3.4: any message is a sign of life.
    async fn serve(&mut self, peer: &Arc<Peer>) -> Result<()> {
        let mut reloads = self.manager.shared.live.clone();
        let (mut heard_at, mut is_suspect) = (Instant::now(), false);
        let mut watchdog = self.manager.settings().watchdog;
        loop {
            let bytes = tokio::select! {
                biased;
                Ok(()) = reloads.changed() => {
                    self.check_listed(&peer.identity.host)?;
                    watchdog = self.manager.settings().watchdog;
                    continue;
                }
                received = self.wire.receive(&self.outbox) => received?,
                () = sleep_until(heard_at + watchdog) => {
                    ensure!(!is_suspect, "it does not answer the watchdog");
                    self.request(Command::WATCHDOG, &Builder::default());
                    (heard_at, is_suspect) = (Instant::now(), true);
                    continue;
                }
            };
            (heard_at, is_suspect) = (Instant::now(), false);
            let message =
                Message::parse(&bytes).context("it sent a message shorter than a header")?;
            let acknowledge =
                || message.check().map_or_else(Reply::from, |_| Outcome::SUCCESS.into());
            match message.command {
                _ if !message.is_request() => peer.deliver(message.hop_by_hop, &bytes),
                Command::CAPABILITIES => drop(self.answer_capabilities(&message)?),
                Command::WATCHDOG => self.answer(&message, &acknowledge()),
                Command::DISCONNECT => {
                    self.answer(&message, &acknowledge());
                    bail!("it asked to disconnect");
                }
                _ => self.manager.take_request(peer, &message, &bytes),
            }
        }
    }

    async fn take_leave(&mut self) {
        self.request(
            Command::DISCONNECT,
            Builder::default().number(Code::DISCONNECT_CAUSE, REBOOTING),
        );
        let answered = async {
            while let Ok(bytes) = self.wire.receive(&self.outbox).await
                && Message::parse(&bytes)
                    .is_some_and(|message| message.command != Command::DISCONNECT)
            {}
        };
        let _ = timeout(Duration::from_millis(400), answered).await;
    }

    fn own_capabilities(&self) -> Capabilities {
        Capabilities::new(self.manager.fixed.ru.is_some())
    }

    fn request(&self, command: Command, body: &Builder) {
        post_request(&self.outbox, self.manager.fixed.identity.base_request(command, body));
    }

    fn answer(&self, request: &Message<'_>, reply: &Reply) {
        self.outbox.post(&self.manager.fixed.identity.answer(request, reply));
    }
}
