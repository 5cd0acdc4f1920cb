//! Dials a policy server, and keeps the connection (Multimedia clauses 6.5.1, 6.5.10 and 6.5.12).

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use config::Transport;
use pam::cops::{self, Command, CommandType, DecodeError, Message};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::{Link, Open, Sighting, VERSION};
use crate::lock;
use crate::transport::{self, COPS, Outbox, Wire};

const HANDSHAKE_DEADLINE: Duration = Duration::from_secs(10);
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// What earlier attempts have shown of the peer.
#[derive(Default)]
struct Lessons {
    /// It does not go on to offer version 4.0.
    takes_any_version: bool,
    /// How often in a row it has hung up on PDP-Config.
    config_hang_ups: u8,
}

impl Link {
    /// Connects again and again until `hang_up`. `on_report` gets each Gate-Report-State.
    pub async fn run(&self, hang_up: &CancellationToken, on_report: impl Fn(Sighting)) {
        let (mut lessons, mut pause) = (Lessons::default(), FIRST_PAUSE);
        let address = self.server.address;
        while let Some(dialled) =
            hang_up.run_until_cancelled(transport::connect(address, Transport::Tcp)).await
        {
            let started = Instant::now();
            let ended = match dialled.context("cannot connect") {
                Ok(stream) => self.hold(stream, hang_up, &mut lessons, &on_report).await,
                Err(error) => Err(error),
            };
            let Err(error) = ended else { return };
            let complaint = config::describe(&error);
            if lock(&self.state).complaint.replace(complaint.clone()).as_ref() != Some(&complaint) {
                warn!(%address, "no connection to the policy server: {complaint}");
            }
            self.attempted.cancel();
            pause = if started.elapsed() > LONGEST_PAUSE {
                FIRST_PAUSE
            } else {
                LONGEST_PAUSE.min(pause * 2)
            };
            hang_up.run_until_cancelled(sleep(pause)).await;
        }
    }

    /// One connection, from start to end. Only `hang_up` ends it without an error.
    async fn hold(
        &self,
        stream: TcpStream,
        hang_up: &CancellationToken,
        lessons: &mut Lessons,
        on_report: &impl Fn(Sighting),
    ) -> Result<()> {
        let (mut wire, outbox) = (Wire::new(stream, COPS)?, Arc::default());
        let conversation = self.converse(&mut wire, &outbox, lessons, on_report);
        let ended = hang_up.run_until_cancelled(conversation).await;
        if ended.is_none() {
            outbox.post(&Message::Close { error: cops::SHUTTING_DOWN }.encode());
        }
        self.close();
        wire.close(&outbox).await;
        ended.unwrap_or(Ok(()))
    }

    async fn converse(
        &self,
        wire: &mut Wire,
        outbox: &Arc<Outbox>,
        lessons: &mut Lessons,
        on_report: &impl Fn(Sighting),
    ) -> Result<()> {
        let handshake = timeout(HANDSHAKE_DEADLINE, self.shake_hands(wire, outbox, lessons));
        let mut open = handshake.await.context("it did not open COPS in 10 s")??;
        // Some old equipment answers what it does not know by hanging up.
        if self.server.synchronizes && lessons.config_hang_ups < 2 {
            lessons.config_hang_ups += 1;
            open.can_synchronize = self.introduce(wire, &mut open, on_report).await?;
        }
        lessons.config_hang_ups = 0;
        self.publish(open);

        // With a timer of zero the peer sends no keep-alives, and may be silent for ever.
        let patience = match self.keep_alive_s {
            0 => Duration::from_secs(u32::MAX.into()),
            seconds => Duration::from_secs(seconds.into()) + self.timeout,
        };
        loop {
            let message = timeout(patience, receive(wire, outbox))
                .await
                .context("its keep-alives have stopped")??;
            let Message::Report { command, .. } = message else { continue };
            lock(&self.state).open.iter_mut().for_each(|open| open.acknowledge(&command));
            match command.kind {
                CommandType::REPORT_STATE => Sighting::of(&command).into_iter().for_each(on_report),
                _ => self.take_response(*command),
            }
        }
    }

    /// The peer offers its versions from the highest down.
    async fn shake_hands(
        &self,
        wire: &mut Wire,
        outbox: &Arc<Outbox>,
        lessons: &mut Lessons,
    ) -> Result<Open> {
        let takes_any_version = std::mem::take(&mut lessons.takes_any_version);
        let mut agreed = None;
        loop {
            match (receive(wire, outbox).await?, &agreed) {
                (Message::Open { version, .. }, _)
                    if version == (0, 0) || (version > VERSION && !takes_any_version) =>
                {
                    outbox.post(&Message::Close { error: cops::CANNOT_PROCESS }.encode());
                    lessons.takes_any_version = true;
                    if version == (0, 0) {
                        bail!(
                            "it does not offer version 4.0, so the next attempt takes its first offer"
                        );
                    }
                }
                (Message::Open { pep_id, version }, _) => {
                    outbox.post(&Message::Accept { keep_alive_s: self.keep_alive_s }.encode());
                    lessons.takes_any_version = version > VERSION;
                    agreed = Some((pep_id, version));
                }
                (Message::Request { handle }, Some((pep_id, version))) => {
                    return Ok(Open {
                        outbox: outbox.clone(),
                        handle,
                        pep_id: pep_id.clone(),
                        version: *version,
                        local: wire.local,
                        can_synchronize: false,
                        has_decided: false,
                    });
                }
                _ => bail!("it did not start with Client-Open and Request"),
            }
        }
    }

    /// Sends PDP-Config, and says whether it was acknowledged.
    async fn introduce(
        &self,
        wire: &mut Wire,
        open: &mut Open,
        on_report: &impl Fn(Sighting),
    ) -> Result<bool> {
        let mut config = Command::new(CommandType::PDP_CONFIG);
        // Later commands count up from 1, so a late response to this is taken for none of theirs.
        (config.transaction, config.managers) = (u16::MAX, self.managers.clone());
        open.decide(config);
        let outbox = open.outbox.clone();
        let response = async {
            loop {
                let Message::Report { command, .. } = receive(wire, &outbox).await? else {
                    continue;
                };
                open.acknowledge(&command);
                match command.kind {
                    CommandType::REPORT_STATE => {
                        Sighting::of(&command).into_iter().for_each(on_report)
                    }
                    kind => return Ok(kind == CommandType::PDP_CONFIG_ACK),
                }
            }
        };
        timeout(self.timeout, response).await.unwrap_or(Ok(false))
    }

    fn publish(&self, open: Open) {
        let (address, (major, minor)) = (self.server.address, open.version);
        info!(%address, pep_id = open.pep_id, "connected to a policy server, with version {major}.{minor}");
        if !open.can_synchronize && self.server.synchronizes {
            warn!(%address, "it does not take PDP-Config, so a gate that is left over lasts until its timer ends");
        }
        if open.version != VERSION {
            warn!(%address, "with this version, a Traffic Priority can be set only through a service class name");
        }
        let mut state = lock(&self.state);
        (state.open, state.since, state.complaint, state.last_transaction) =
            (Some(open), config::now(), None, 0);
        self.is_up.set(1);
        self.attempted.cancel();
        self.raise_doubt();
    }

    /// Gates outlive the connection, and responses do not.
    fn close(&self) {
        let mut state = lock(&self.state);
        if state.open.take().is_some() {
            state.since = config::now();
        }
        state.waiting.clear();
        self.is_up.set(0);
    }
}

/// The next message. Keep-alives are echoed here, and the end of the connection is an error.
async fn receive(wire: &mut Wire, outbox: &Outbox) -> Result<Message> {
    loop {
        match Message::decode(&wire.receive(outbox).await?) {
            Ok(Message::Close { error }) => bail!("it sent Client-Close, with error {error}"),
            Ok(Message::Withdraw) => bail!("it withdrew its request"),
            Ok(Message::KeepAlive) => {
                outbox.post(&Message::KeepAlive.encode());
                return Ok(Message::KeepAlive);
            }
            // The stream is still in step, and whoever waits for this message will time out.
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
