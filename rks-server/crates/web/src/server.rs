//! Accepts HTTP connections, and applies the connection limit and the time-outs.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use axum::Router;
use axum::extract::Request;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::graceful::{GracefulShutdown, Watcher};
use hyper_util::service::TowerToHyperService;
use nix::sys::socket::{setsockopt, sockopt};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tracing::warn;

use crate::router::router;
use crate::state::AppState;

/// Well under the usual limit of 1,024 open files, which also covers the database connections.
const MAX_CONNECTIONS: usize = 512;
const HEADER_TIMEOUT: Duration = Duration::from_secs(30);
/// A client that has stopped reading is disconnected, so that it does not count against the limit.
const STALL_TIMEOUT_MS: u32 = 120_000;
const DRAIN_TIMEOUT: Duration = Duration::from_secs(3);

/// Opens the listening socket.
pub async fn bind(address: SocketAddr) -> Result<TcpListener> {
    let context = || {
        format!(
            "cannot listen for HTTP on {address} (set [http] listen, or stop the process that uses the port)"
        )
    };
    TcpListener::bind(address).await.with_context(context)
}

/// Serves until the instance shuts down, and then lets requests in progress finish.
pub async fn serve(socket: TcpListener, app: AppState) -> Result<()> {
    let app = Arc::new(app);
    // A reload can renew the certificate, but turning TLS on or off needs a restart.
    let tls_at_start = app.settings().http_tls.clone();
    let router = router(app.clone());
    let permits = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    let graceful = GracefulShutdown::new();
    let accept = async || (permits.clone().acquire_owned().await, socket.accept().await);
    while let Some((permit, accepted)) = app.stop.run_until_cancelled(accept()).await {
        let (stream, peer) = match accepted {
            Ok(accepted) => accepted,
            Err(error) => {
                warn!("cannot accept an HTTP connection: {error}");
                sleep(Duration::from_secs(1)).await;
                continue;
            }
        };
        let _ = stream.set_nodelay(true);
        let _ = setsockopt(&stream, sockopt::TcpUserTimeout, &STALL_TIMEOUT_MS);
        let tls = tls_at_start.clone().map(|old| app.settings().http_tls.clone().unwrap_or(old));
        let (router, watcher) = (router.clone(), graceful.watcher());
        tokio::spawn(async move {
            match tls {
                None => serve_connection(stream, peer, router, watcher).await,
                Some(tls) => {
                    if let Ok(Ok(stream)) = timeout(HEADER_TIMEOUT, tls.accept(stream)).await {
                        serve_connection(stream, peer, router, watcher).await;
                    }
                }
            }
            drop(permit);
        });
    }
    drop(socket);
    let _ = timeout(DRAIN_TIMEOUT, graceful.shutdown()).await;
    Ok(())
}

async fn serve_connection(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    peer: SocketAddr,
    router: Router,
    watcher: Watcher,
) {
    let router = TowerToHyperService::new(router);
    let service = service_fn(move |mut request: Request<Incoming>| {
        request.extensions_mut().insert(peer);
        router.call(request)
    });
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(HEADER_TIMEOUT);
    // An error here affects only this client, and usually means that the client has disconnected.
    let _ = watcher.watch(builder.serve_connection(TokioIo::new(stream), service)).await;
}
