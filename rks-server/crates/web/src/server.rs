//! Accepts connections, within limits.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use axum::Router;
use axum::extract::Request;
use axum::http::{HeaderValue, Method, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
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

use super::{Api, Problem};

/// Well under the usual limit of 1,024 open files, which the database's connections share.
const MAX_CONNECTIONS: usize = 512;
const HEADER_DEADLINE: Duration = Duration::from_secs(30);
/// A client that has stopped reading loses its connection, and frees its place.
const STALL_DEADLINE_MS: u32 = 120_000;
const DRAIN_DEADLINE: Duration = Duration::from_secs(3);

pub async fn bind(address: SocketAddr) -> Result<TcpListener> {
    let context = || {
        format!(
            "cannot listen for HTTP on {address} (set [http] listen, or stop what has the port)"
        )
    };
    TcpListener::bind(address).await.with_context(context)
}

/// Serves until the instance stops, and then lets requests in progress finish.
pub async fn serve(socket: TcpListener, api: Api) -> Result<()> {
    let shared = api.shared.clone();
    // A reload renews the certificate, and only a restart turns TLS on or off.
    let tls_at_start = shared.settings().http_tls.clone();
    let router = api.into_router();
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    let graceful = GracefulShutdown::new();
    let accept = async || (places.clone().acquire_owned().await, socket.accept().await);
    while let Some((place, accepted)) = shared.stop.run_until_cancelled(accept()).await {
        let (stream, peer) = match accepted {
            Ok(accepted) => accepted,
            Err(error) => {
                warn!("cannot accept an HTTP connection: {error}");
                sleep(Duration::from_secs(1)).await;
                continue;
            }
        };
        let _ = stream.set_nodelay(true);
        let _ = setsockopt(&stream, sockopt::TcpUserTimeout, &STALL_DEADLINE_MS);
        let tls = tls_at_start.clone().map(|old| shared.settings().http_tls.clone().unwrap_or(old));
        let (router, watcher) = (router.clone(), graceful.watcher());
        tokio::spawn(async move {
            match tls {
                None => converse(stream, peer, router, watcher).await,
                Some(tls) => {
                    if let Ok(Ok(stream)) = timeout(HEADER_DEADLINE, tls.accept(stream)).await {
                        converse(stream, peer, router, watcher).await;
                    }
                }
            }
            drop(place);
        });
    }
    drop(socket);
    let _ = timeout(DRAIN_DEADLINE, graceful.shutdown()).await;
    Ok(())
}

async fn converse(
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
    builder.timer(TokioTimer::new()).header_read_timeout(HEADER_DEADLINE);
    // A client that hangs up is no concern of ours.
    let _ = watcher.watch(builder.serve_connection(TokioIo::new(stream), service)).await;
}

/// Queries have a shorter limit of their own. This one catches a database that has gone silent.
pub(super) async fn with_deadline(request: Request, next: Next) -> Response {
    let seconds = match request.uri().path() {
        // An import takes as long as its file does, and ends if its sender falls silent.
        "/v1/files" if request.method() == Method::POST => 7 * 86_400,
        // A replay's first look at a large table takes longer than any query may.
        "/v1/replay" => 600,
        path if path.starts_with("/v1/exports/") => 600,
        _ => 75,
    };
    let answered = timeout(Duration::from_secs(seconds), next.run(request)).await;
    answered.unwrap_or_else(|_| Problem::unavailable().into_response())
}

/// No browser is to guess at an answer's type, and nothing is cached unless it says otherwise.
pub(super) async fn with_common_headers(mut response: Response) -> Response {
    let headers = response.headers_mut();
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.entry(header::CACHE_CONTROL).or_insert(HeaderValue::from_static("no-store"));
    response
}
