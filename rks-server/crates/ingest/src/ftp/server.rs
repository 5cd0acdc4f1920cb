//! Accepts FTP connections, and limits who may open a session.

use std::io::Write;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use config::LiveSettings;
use store::Store;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tracing::{debug, warn};

use super::backend::Resources;
use super::logins::Logins;
use super::reply::Reply;
use super::session;
use crate::files::Uploads;

const MAX_SESSIONS: usize = 64;

pub async fn bind(address: SocketAddr) -> Result<TcpListener> {
    let context = || {
        format!(
            "cannot listen for FTP on {address} (set [ftp] listen, or stop the process that uses the port)"
        )
    };
    TcpListener::bind(address).await.with_context(context)
}

pub struct Server {
    resources: Arc<Resources>,
}

impl Server {
    pub fn new(store: Store, settings: LiveSettings, uploads: Arc<Uploads>) -> Self {
        Self {
            resources: Arc::new(Resources { store, settings, uploads, logins: Logins::default() }),
        }
    }

    /// Serves until `stop` is cancelled. A transfer that is interrupted then gets no 226 reply, so
    /// the element sends the file again. Each session is a task, so its failure affects no other.
    pub async fn serve(self, socket: TcpListener, stop: CancellationToken) {
        let mut sessions = JoinSet::new();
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
            // An unknown address is rejected before login, so that it cannot use up the sessions.
            if !self.is_allowed(peer.ip().to_canonical()) {
                reject(client, "No user may log in from this address");
            } else if sessions.len() >= MAX_SESSIONS {
                reject(client, "Too many sessions; try again later");
            } else {
                let session = session::run(client, self.resources.clone());
                sessions.spawn(async move {
                    session.await.inspect_err(|error| debug!("FTP from {peer}: {error:#}"))
                });
            }
        }
    }

    fn is_allowed(&self, address: IpAddr) -> bool {
        let settings = self.resources.settings.borrow();
        let is_known =
            settings.ftp_users.iter().any(|user| user.may_come_from(address, &settings.elements));
        if !is_known {
            self.resources.logins.log_unknown_address(address);
        }
        is_known
    }
}

/// Sends a 421 reply and closes the connection. The write does not block, so that a client cannot
/// delay the accept loop.
fn reject(client: TcpStream, text: &str) {
    let _ = client.into_std().map(|mut client| client.write(Reply::new(421, text).0.as_bytes()));
}
