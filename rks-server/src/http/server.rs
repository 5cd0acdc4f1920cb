//! Accepts connections, within limits.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use axum::extract::Request;
use axum::http::{HeaderValue, Method, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::graceful::GracefulShutdown;
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tracing::warn;

use super::{Api, Problem};

/// Well under the usual limit of 1,024 open files, which the database's connections share.
const MAX_CONNECTIONS: usize = 512;
const HEADER_DEADLINE: Duration = Duration::from_secs(30);
const DRAIN_DEADLINE: Duration = Duration::from_secs(3);

pub async fn bind(address: SocketAddr) -> Result<TcpListener> {
    let context = || {
        format!(
            "cannot listen for HTTP on {address} (set [http] listen, or stop what has the port)"
        )
    };
    TcpListener::bind(address).await.with_context(context)
}

/// Serves until `stop`, and then lets requests in progress finish.
pub async fn serve(socket: TcpListener, api: Api, stop: CancellationToken) -> Result<()> {
    let router = api.into_router();
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    let graceful = GracefulShutdown::new();
    let accept = async || (places.clone().acquire_owned().await, socket.accept().await);
    while let Some((place, accepted)) = stop.run_until_cancelled(accept()).await {
        let stream = match accepted {
            Ok((stream, _)) => stream,
            Err(error) => {
                warn!("cannot accept an HTTP connection: {error}");
                sleep(Duration::from_secs(1)).await;
                continue;
            }
        };
        let _ = stream.set_nodelay(true);
        let mut builder = http1::Builder::new();
        builder.timer(TokioTimer::new()).header_read_timeout(HEADER_DEADLINE);
        let connection = builder
            .serve_connection(TokioIo::new(stream), TowerToHyperService::new(router.clone()));
        let connection = graceful.watch(connection);
        tokio::spawn(async move {
            // A client that hangs up is no concern of ours.
            let _ = connection.await;
            drop(place);
        });
    }
    drop(socket);
    let _ = timeout(DRAIN_DEADLINE, graceful.shutdown()).await;
    Ok(())
}

/// Queries have a shorter limit of their own. This one catches a database that has gone silent.
pub(super) async fn with_deadline(request: Request, next: Next) -> Response {
    let seconds = match request.uri().path() {
        // An import takes as long as its file does, and ends if its sender falls silent.
        "/v1/files" if request.method() == Method::POST => 7 * 86_400,
        // A replay's first look at a large table takes longer than any query may.
        "/v1/replay" => 600,
        _ => 75,
    };
    let mut response = (timeout(Duration::from_secs(seconds), next.run(request)).await)
        .unwrap_or_else(|_| Problem::unavailable().into_response());
    let headers = response.headers_mut();
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.entry(header::CACHE_CONTROL).or_insert(HeaderValue::from_static("no-store"));
    response
}
