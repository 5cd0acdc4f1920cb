//! Accepts and opens Diameter connections, and runs the base protocol on each: capabilities
//! exchange, watchdog and disconnection (RFC 6733 clause 5).

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use config::metrics::Metrics;
use pam::diameter::{
    Builder, Capabilities, Code, Command, Fault, Identity, Message, Outcome, Reply,
};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tracing::{info, warn};

use super::router::Router;
use crate::peers::{Peer, Peers, send_request};
use crate::settings::Settings;
use crate::transport::{self, DIAMETER, MessageStream};

const MAX_CONNECTIONS: usize = 256;

/// Connections from unlisted addresses are accepted only so that their CER can be refused.
const MAX_UNLISTED_CONNECTIONS: usize = 8;

const CAPABILITIES_TIMEOUT: Duration = Duration::from_secs(10);
const DISCONNECT_TIMEOUT: Duration = Duration::from_millis(400);
const RECONNECT_INTERVAL: Duration = Duration::from_secs(1);

/// The Disconnect-Cause that allows the peer to connect again.
const REBOOTING: u32 = 0;

/// The local Diameter node.
pub(crate) struct Endpoint {
    pub settings: Settings,
    pub peers: Arc<Peers>,
    pub metrics: Arc<Metrics>,
    pub router: Router,
    /// Tracks the task of each connection.
    pub connections: TaskTracker,
    /// Every connection closes when this is cancelled.
    pub disconnect: CancellationToken,
}

/// Which side opened a connection. The initiator sends the CER.
#[derive(Clone, Copy)]
enum Initiator {
    Local,
    Remote,
}

impl Endpoint {
    /// Accepts connections. Never returns.
    pub async fn accept(self: Arc<Self>, listener: TcpListener) {
        let [listed, unlisted] = [MAX_CONNECTIONS, MAX_UNLISTED_CONNECTIONS]
            .map(|limit| Arc::new(Semaphore::new(limit)));
        loop {
            let (socket, address) = match listener.accept().await {
                Ok((socket, address)) => {
                    (socket, SocketAddr::new(address.ip().to_canonical(), address.port()))
                }
                Err(error) => {
                    warn!("cannot accept a Diameter connection: {error}");
                    sleep(Duration::from_secs(1)).await;
                    continue;
                }
            };
            let is_listed =
                self.settings.current().peers.iter().any(|peer| peer.has_address(address.ip()));
            let permits = if is_listed { &listed } else { &unlisted };
            let Ok(permit) = permits.clone().try_acquire_owned() else {
                self.report_failure(address, None, &anyhow!("there are too many connections"));
                continue;
            };
            let endpoint = self.clone();
            self.connections.spawn(async move {
                endpoint.run_connection(socket, address, Initiator::Remote).await;
                drop(permit);
            });
        }
    }

    /// Keeps a connection open to each configured peer that has a port, unless the peer has opened
    /// a connection itself. Never returns.
    pub async fn connect_to_peers(self: Arc<Self>) {
        let mut outgoing: HashMap<SocketAddr, JoinHandle<()>> = HashMap::new();
        loop {
            outgoing.retain(|_, task| !task.is_finished());
            for peer in &self.settings.current().peers {
                let is_connected =
                    peer.host.as_ref().is_some_and(|host| self.peers.by_host(host).is_some());
                let Some((address, transport)) = peer.dial.filter(|_| !is_connected) else {
                    continue;
                };
                let endpoint = self.clone();
                let connect = async move {
                    match transport::connect(address, transport).await.context("cannot connect") {
                        Ok(socket) => {
                            endpoint.run_connection(socket, address, Initiator::Local).await
                        }
                        Err(error) => endpoint.report_failure(address, None, &error),
                    }
                };
                outgoing.entry(address).or_insert_with(|| self.connections.spawn(connect));
            }
            sleep(RECONNECT_INTERVAL).await;
        }
    }

    async fn run_connection(&self, socket: TcpStream, address: SocketAddr, initiator: Initiator) {
        let Ok(stream) = MessageStream::new(socket, DIAMETER) else { return };
        let mut connection = Connection { endpoint: self, stream, address, host: None };
        if let Some(Err(error)) =
            self.disconnect.run_until_cancelled(connection.run(initiator)).await
        {
            self.report_failure(address, connection.host.take(), &error);
        } else if connection.host.is_some() {
            connection.disconnect().await;
        }
        connection.stream.close().await;
    }

    fn report_failure(&self, address: SocketAddr, host: Option<String>, error: &anyhow::Error) {
        let cause = config::describe(error);
        if self.peers.record_failure(address, host.clone(), &cause) {
            warn!(%address, host, "no Diameter connection: {cause}");
        }
    }
}

/// One connection, from before its capabilities exchange until it closes.
struct Connection<'a> {
    endpoint: &'a Endpoint,
    stream: MessageStream,
    address: SocketAddr,
    /// The peer's Origin-Host, once the peer has sent it.
    host: Option<String>,
}

impl Connection<'_> {
    /// Returns only with an error, which says why the connection ended.
    async fn run(&mut self, initiator: Initiator) -> Result<()> {
        let exchange = async {
            match initiator {
                Initiator::Local => self.send_cer().await,
                Initiator::Remote => self.receive_cer().await,
            }
        };
        let (identity, capabilities) = timeout(CAPABILITIES_TIMEOUT, exchange)
            .await
            .context("no capabilities exchange in 10 s")??;
        info!(address = %self.address, host = identity.host, "a Diameter peer has connected");
        let send_buffer = self.stream.send_buffer.clone();
        let peer = Arc::new(Peer::new(identity, self.address, capabilities, send_buffer));
        let Endpoint { peers, metrics, .. } = self.endpoint;
        peers.add(peer.clone());
        metrics.pam_peers.inc();
        let ended = self.serve(&peer).await;
        metrics.pam_peers.dec();
        peers.remove(&peer);
        ended
    }

    /// Reads messages until the connection fails. Any message resets the watchdog (RFC 3539 clause
    /// 3.4).
    async fn serve(&mut self, peer: &Arc<Peer>) -> Result<()> {
        let settings = &self.endpoint.settings;
        let mut reloads = settings.live.clone();
        let (mut idle_since, mut is_watchdog_pending) = (Instant::now(), false);
        let mut watchdog = settings.current().watchdog;
        loop {
            let bytes = tokio::select! {
                biased;
                Ok(()) = reloads.changed() => {
                    self.check_listed(&peer.identity.host)?;
                    watchdog = settings.current().watchdog;
                    continue;
                }
                received = self.stream.receive() => received?,
                () = sleep_until(idle_since + watchdog) => {
                    ensure!(!is_watchdog_pending, "the peer does not answer the watchdog");
                    self.request(Command::WATCHDOG, &Builder::default());
                    (idle_since, is_watchdog_pending) = (Instant::now(), true);
                    continue;
                }
            };
            (idle_since, is_watchdog_pending) = (Instant::now(), false);
            let message =
                Message::parse(&bytes).context("the peer sent a message shorter than a header")?;
            let acknowledge =
                || message.check().map_or_else(Reply::from, |_| Outcome::SUCCESS.into());
            match message.command {
                _ if !message.is_request() => peer.deliver(message.hop_by_hop, &bytes),
                Command::CAPABILITIES => drop(self.answer_cer(&message)?),
                Command::WATCHDOG => self.answer(&message, &acknowledge()),
                Command::DISCONNECT => {
                    self.answer(&message, &acknowledge());
                    bail!("the peer asked to disconnect");
                }
                _ => self.endpoint.router.route(peer, &message, &bytes),
            }
        }
    }

    async fn receive_cer(&mut self) -> Result<(Identity, Capabilities)> {
        let bytes = self.stream.receive().await?;
        let request = Message::parse(&bytes)
            .filter(|first| first.is_request() && first.command == Command::CAPABILITIES);
        self.answer_cer(&request.context("the peer's first message was not a CER")?)
    }

    fn answer_cer(&mut self, request: &Message<'_>) -> Result<(Identity, Capabilities)> {
        let negotiated = self.negotiate(request);
        let mut reply = negotiated.clone().map_or_else(Reply::from, |_| Outcome::SUCCESS.into());
        self.own_capabilities().write(self.stream.local_address.ip(), &mut reply.avps);
        self.answer(request, &reply);
        Ok(negotiated?)
    }

    async fn send_cer(&mut self) -> Result<(Identity, Capabilities)> {
        let mut body = Builder::default();
        self.own_capabilities().write(self.stream.local_address.ip(), &mut body);
        self.request(Command::CAPABILITIES, &body);
        let bytes = self.stream.receive().await?;
        let answer = Message::parse(&bytes)
            .filter(|first| !first.is_request() && first.command == Command::CAPABILITIES);
        let answer = answer.context("the peer's first message was not a CEA")?;
        answer.result().context("the peer refused the capabilities exchange")?;
        Ok(self.negotiate(&answer)?)
    }

    /// Checks a CER or CEA. Returns the peer's identity and the applications that both sides
    /// support.
    fn negotiate(&mut self, message: &Message<'_>) -> Result<(Identity, Capabilities), Fault> {
        let identity = message.check()?;
        self.host = Some(identity.host.clone());
        self.check_listed(&identity.host)?;
        Ok((identity, self.own_capabilities().shared_with(message)?))
    }

    fn check_listed(&self, host: &str) -> Result<(), Fault> {
        let peers = &self.endpoint.settings.current().peers;
        if peers.iter().any(|peer| peer.has_address(self.address.ip()) && peer.may_be(host)) {
            return Ok(());
        }
        Err(Fault::new(Outcome::UNKNOWN_PEER, "no [[pam.peer]] has this address and Origin-Host"))
    }

    /// Sends a Disconnect-Peer-Request, and waits briefly for the answer.
    async fn disconnect(&mut self) {
        self.request(
            Command::DISCONNECT,
            Builder::default().number(Code::DISCONNECT_CAUSE, REBOOTING),
        );
        let answered = async {
            while let Ok(bytes) = self.stream.receive().await
                && Message::parse(&bytes)
                    .is_some_and(|message| message.command != Command::DISCONNECT)
            {}
        };
        let _ = timeout(DISCONNECT_TIMEOUT, answered).await;
    }

    fn own_capabilities(&self) -> Capabilities {
        Capabilities::new(self.endpoint.settings.is_ru_enabled())
    }

    fn request(&self, command: Command, body: &Builder) {
        let request = self.endpoint.settings.fixed.identity.base_request(command, body);
        send_request(&self.stream.send_buffer, request);
    }

    fn answer(&self, request: &Message<'_>, reply: &Reply) {
        self.stream.send(&self.endpoint.settings.fixed.identity.answer(request, reply));
    }
}
