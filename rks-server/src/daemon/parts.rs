//! The parts of a running server. When one ends, for whatever reason, all do.

use std::net::UdpSocket;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use config::{Config, Secret};
use ingest::files::Uploads;
use ingest::{ftp, radius};
use pam_server::PamServer;
use pipeline::correlation::Correlator;
use pipeline::{archive, backfill, stats, webhook};
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::{Addresses, Shared};

pub(super) struct Sockets {
    radius: Vec<UdpSocket>,
    http: TcpListener,
    ftp: Option<TcpListener>,
    diameter: Option<pam_server::Listeners>,
}

impl Sockets {
    pub async fn bind(config: &Config) -> Result<(Self, Addresses)> {
        let radius = radius::bind_all(&config.radius_listen)?;
        let http = web::bind(config.http.listen).await?;
        let ftp = match &config.settings.ftp {
            Some(ftp) => Some(ftp::bind(ftp.listen).await?),
            None => None,
        };
        let diameter =
            config.settings.pam.as_deref().map(pam_server::Listeners::bind).transpose()?;
        let addresses = Addresses::new(
            &radius,
            (http.local_addr()?, config.settings.http_tls.is_some()),
            ftp.as_ref().map(TcpListener::local_addr).transpose()?,
            diameter.as_ref().and_then(pam_server::Listeners::address),
        )?;
        Ok((Self { radius, http, ftp, diameter }, addresses))
    }
}

/// Serves until the instance stops, and waits for the parts that have work to finish.
pub(super) async fn run(
    shared: &Shared,
    sockets: Sockets,
    admin_token: &Secret,
    chores: impl Future<Output = ()>,
) -> Result<()> {
    let Shared { store, live, metrics, signals, stop, .. } = shared;
    let own_radius = sockets.radius.first().map(UdpSocket::local_addr).transpose()?;
    let pam = match shared.settings().pam.clone() {
        Some(settings) => {
            let server =
                PamServer::new(settings, live.clone(), store.clone(), metrics.clone(), own_radius);
            Some(Arc::new(server.await?))
        }
        None => None,
    };
    let service = radius::Service::new(sockets.radius);
    let listener = service.listener.clone();
    let uploads =
        Arc::new(Uploads::new(store.clone(), live.clone(), metrics.clone(), signals.clone()));
    let api =
        web::Api::new(shared.clone(), listener.clone(), uploads.clone(), pam.clone(), admin_token);

    let mut parts = JoinSet::new();
    parts.spawn(web::serve(sockets.http, api));
    let (correlator, for_radius) = (Correlator(shared.clone()), shared.clone());
    parts.spawn_blocking(move || correlator.run());
    parts.spawn_blocking(move || service.run(for_radius));
    if let Some((server, listeners)) = pam.zip(sockets.diameter) {
        let stop = stop.clone();
        parts.spawn_blocking(move || server.run(listeners, &stop));
    }
    if let Some(socket) = sockets.ftp {
        // Not among the parts, since its end must not be the others'.
        let server = ftp::Server::new(store.clone(), live.clone(), uploads);
        tokio::spawn(server.serve(socket, stop.clone()));
    }

    // These keep all their state in the database, and can be dropped at any point.
    let first = tokio::select! {
        ended = parts.join_next() => ended,
        () = chores => None,
        () = archive::keep_house(store, live.clone(), metrics) => None,
        () = listener.asks.refresh(store, live, signals) => None,
        () = export::keep_schedule(shared) => None,
        () = webhook::deliver_alerts(shared) => None,
        () = backfill::run(shared) => None,
        () = stats::keep_up(store) => None,
    };
    stop.cancel();
    let mut results: Vec<_> = first.into_iter().collect();
    while let Some(ended) = parts.join_next().await {
        results.push(ended);
    }
    let _ = timeout(Duration::from_secs(2), store.close()).await;
    results.into_iter().try_for_each(|ended| ended.map_err(|panic| anyhow!(panic)).flatten())
}
