//! Connects to a policy server, reads its messages, and reconnects after a failure (Multimedia
//! clauses 6.5.1, 6.5.10 and 6.5.12).

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use config::Transport;
use pam::cops::{self, Command, CommandType, DecodeError, Message};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::connection::Connection;
use super::gate_report::GateReport;
use super::link::{Link, PREFERRED_VERSION};
use crate::transport::{self, COPS, MessageStream};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const MIN_BACKOFF: Duration = Duration::from_millis(100);
const MAX_BACKOFF: Duration = Duration::from_secs(2);

pub(crate) struct Connector<'a, F> {
    link: &'a Link,
    on_report: F,
    capabilities: PeerCapabilities,
}

/// What earlier connections have shown about the policy server.
#[derive(Default)]
struct PeerCapabilities {
    /// The policy server does not offer version 4.0, so its first offer must be accepted.
    lacks_preferred_version: bool,
    /// How many consecutive connections have failed after PDP-Config was sent.
    pdp_config_failures: u8,
}

impl<'a, F: Fn(GateReport)> Connector<'a, F> {
    /// `on_report` is called for each Gate-Report-State.
    pub fn new(link: &'a Link, on_report: F) -> Self {
        Self { link, on_report, capabilities: PeerCapabilities::default() }
    }

    /// Keeps the link connected until `disconnect` is cancelled.
    pub async fn run(mut self, disconnect: &CancellationToken) {
        let (address, mut backoff) = (self.link.server.address, MIN_BACKOFF);
        while let Some(connected) =
            disconnect.run_until_cancelled(transport::connect(address, Transport::Tcp)).await
        {
            let started = Instant::now();
            let ended = match connected.context("cannot connect") {
                Ok(socket) => self.run_connection(socket, disconnect).await,
                Err(error) => Err(error),
            };
            let Err(error) = ended else { return };
            let cause = config::describe(&error);
            if self.link.record_error(&cause) {
                warn!(%address, "no connection to the policy server: {cause}");
            }
            backoff = if started.elapsed() > MAX_BACKOFF {
                MIN_BACKOFF
            } else {
                MAX_BACKOFF.min(backoff * 2)
            };
            disconnect.run_until_cancelled(sleep(backoff)).await;
        }
    }

    /// Runs one connection to its end. Returns `Ok` only if `disconnect` ended the connection.
    async fn run_connection(
        &mut self,
        socket: TcpStream,
        disconnect: &CancellationToken,
    ) -> Result<()> {
        let mut stream = MessageStream::new(socket, COPS)?;
        let ended = disconnect.run_until_cancelled(self.open_and_serve(&mut stream)).await;
        if ended.is_none() {
            stream.send(&Message::Close { error: cops::SHUTTING_DOWN }.encode());
        }
        self.link.set_disconnected();
        stream.close().await;
        ended.unwrap_or(Ok(()))
    }

    async fn open_and_serve(&mut self, stream: &mut MessageStream) -> Result<()> {
        let link = self.link;
        let handshake = timeout(HANDSHAKE_TIMEOUT, self.handshake(stream)).await;
        let mut connection = handshake.context("the peer did not open COPS in 10 s")??;
        // Some old equipment closes the connection when it receives an unknown command.
        if link.server.synchronizes && self.capabilities.pdp_config_failures < 2 {
            self.capabilities.pdp_config_failures += 1;
            connection.can_synchronize = self.send_pdp_config(stream, &mut connection).await?;
        }
        self.capabilities.pdp_config_failures = 0;
        self.log_connected(&connection);
        link.set_connected(connection);

        // With a timer of zero the peer sends no keep-alives, so it may be idle indefinitely.
        let idle_timeout = match link.keep_alive_s {
            0 => Duration::from_secs(u32::MAX.into()),
            seconds => Duration::from_secs(seconds.into()) + link.timeout,
        };
        loop {
            let received = timeout(idle_timeout, receive(stream)).await;
            let message = received.context("the peer's keep-alives have stopped")??;
            let Message::Report { command, .. } = message else { continue };
            link.acknowledge(&command);
            match command.kind {
                CommandType::REPORT_STATE => self.forward_report(&command),
                _ => link.deliver(*command),
            }
        }
    }

    /// Negotiates a version, which the peer offers from the highest down, and waits for its
    /// Request.
    async fn handshake(&mut self, stream: &mut MessageStream) -> Result<Connection> {
        let accepts_any_version = std::mem::take(&mut self.capabilities.lacks_preferred_version);
        let mut agreed = None;
        loop {
            match (receive(stream).await?, &agreed) {
                (Message::Open { version, .. }, _)
                    if version == (0, 0)
                        || (version > PREFERRED_VERSION && !accepts_any_version) =>
                {
                    stream.send(&Message::Close { error: cops::CANNOT_PROCESS }.encode());
                    self.capabilities.lacks_preferred_version = true;
                    if version == (0, 0) {
                        bail!(
                            "the peer does not offer version 4.0, so the next attempt accepts the first version offered"
                        );
                    }
                }
                (Message::Open { pep_id, version }, _) => {
                    stream.send(&Message::Accept { keep_alive_s: self.link.keep_alive_s }.encode());
                    self.capabilities.lacks_preferred_version = version > PREFERRED_VERSION;
                    agreed = Some((pep_id, version));
                }
                (Message::Request { handle }, Some((pep_id, version))) => {
                    let (buffer, local) = (Arc::clone(&stream.send_buffer), stream.local_address);
                    return Ok(Connection::new(buffer, local, handle, pep_id.clone(), *version));
                }
                _ => bail!("the peer did not start with Client-Open and Request"),
            }
        }
    }

    /// Returns whether the policy server acknowledged the PDP-Config.
    async fn send_pdp_config(
        &self,
        stream: &mut MessageStream,
        connection: &mut Connection,
    ) -> Result<bool> {
        let mut config = Command::new(CommandType::PDP_CONFIG);
        // Later TransactionIDs count up from 1, so a late response to this command matches none.
        (config.transaction, config.managers) = (u16::MAX, self.link.amids.clone());
        connection.send_decision(config);
        let response = async {
            loop {
                let Message::Report { command, .. } = receive(stream).await? else { continue };
                connection.acknowledge(&command);
                match command.kind {
                    CommandType::REPORT_STATE => self.forward_report(&command),
                    kind => return Ok(kind == CommandType::PDP_CONFIG_ACK),
                }
            }
        };
        timeout(self.link.timeout, response).await.unwrap_or(Ok(false))
    }

    fn forward_report(&self, command: &Command) {
        GateReport::read(command).into_iter().for_each(&self.on_report);
    }

    fn log_connected(&self, connection: &Connection) {
        let (address, (major, minor)) = (self.link.server.address, connection.version);
        info!(%address, pep_id = connection.pep_id, "connected to a policy server, with version {major}.{minor}");
        if !connection.can_synchronize && self.link.server.synchronizes {
            warn!(%address, "the policy server does not accept PDP-Config, so an orphan gate remains until its timer expires");
        }
        if connection.version != PREFERRED_VERSION {
            warn!(%address, "with this version, a Traffic Priority can be set only through a service class name");
        }
    }
}

/// Receives the next message, and echoes it if it is a keep-alive. The end of the connection is an
/// error.
async fn receive(stream: &mut MessageStream) -> Result<Message> {
    loop {
        match Message::decode(&stream.receive().await?) {
            Ok(Message::Close { error }) => bail!("the peer sent Client-Close, with error {error}"),
            Ok(Message::Withdraw) => bail!("the peer withdrew its request"),
            Ok(Message::KeepAlive) => {
                stream.send(&Message::KeepAlive.encode());
                return Ok(Message::KeepAlive);
            }
            // The framing is intact, so the connection can continue. A command that was waiting for
            // this message will time out.
            Err(
                error @ (DecodeError::Missing(_)
                | DecodeError::Operation(_)
                | DecodeError::ObjectLength),
            ) => {
                warn!("a policy server's message is ignored: {error}");
            }
            message => return Ok(message?),
        }
    }
}
