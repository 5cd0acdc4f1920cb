//! The FTP server, to which elements push files (TS 101 909-10 clause 14.2).
//!
//! libunftp runs each session over a back end of ours, which journals what it is given and writes
//! to no disk. It is reached through a relay that owns the sockets, because by itself it would
//! connect wherever PORT says, read a line of any length, panic on a failed TLS handshake, and
//! refuse a file without saying why.

mod backend;
mod data;
mod engine;
mod logins;
mod session;

use std::io::Write;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use config::Live;
use store::Store;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tracing::{debug, warn};

use self::engine::Reply;
use self::logins::Logins;
use crate::files::Uploads;

const MAX_SESSIONS: usize = 64;

/// What all sessions share.
pub struct Server {
    store: Store,
    settings: Live,
    uploads: Arc<Uploads>,
    logins: Logins,
}

/// A connection, with TLS or without.
trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

pub async fn bind(address: SocketAddr) -> Result<TcpListener> {
    let context = || {
        format!("cannot listen for FTP on {address} (set [ftp] listen, or stop what has the port)")
    };
    TcpListener::bind(address).await.with_context(context)
}

impl Server {
    pub fn new(store: Store, settings: Live, uploads: Arc<Uploads>) -> Self {
        Self { store, settings, uploads, logins: Logins::default() }
    }

    /// Serves until `stop`. A transfer that is cut off then has had no 226, and is sent again.
    /// No fault of a session reaches further than its own task.
    pub async fn serve(self, socket: TcpListener, stop: CancellationToken) {
        let (server, mut sessions) = (Arc::new(self), JoinSet::new());
        while let Some(accepted) = stop.run_until_cancelled(socket.accept()).await {
            while sessions.try_join_next().is_some() {}
            let (client, peer) = match accepted {
                Ok(accepted) => accepted,
                Err(error) => {
                    warn!("cannot accept an FTP connection: {error}");
                    tokio::time::sleep(Duration::from_secs(1)).await;
                    continue;
                }
            };
            // A stranger is turned away here, so that it cannot use up the sessions.
            if !server.admits(peer.ip().to_canonical()) {
                turn_away(client, "No user may log in from this address");
            } else if sessions.len() >= MAX_SESSIONS {
                turn_away(client, "Too many sessions; try again later");
            } else {
                let session = session::run(client, server.clone());
                sessions.spawn(async move {
                    session.await.inspect_err(|error| debug!("FTP from {peer}: {error:#}"))
                });
            }
        }
    }

    fn admits(&self, address: IpAddr) -> bool {
        let settings = self.settings.borrow();
        let is_known =
            settings.ftp_users.iter().any(|user| user.may_come_from(address, &settings.elements));
        if !is_known {
            self.logins.note_stranger(address);
        }
        is_known
    }
}

/// Writes without waiting, so that no client can hold up the next.
fn turn_away(client: TcpStream, words: &str) {
    let _ = client.into_std().map(|mut client| client.write(Reply::new(421, words).0.as_bytes()));
}
