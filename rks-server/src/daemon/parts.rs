//! Builds and runs the parts of a server. If one part ends, for whatever reason, all parts stop.
//! The only exception is the FTP server.
//!
//! The RADIUS listener never calls the correlator. The listener commits events to the journal,
//! which is a table, and wakes the correlator through `Signals::journalled`. The correlator reads
//! the journal and writes the CDRs.

use std::net::UdpSocket;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use config::metrics::Metrics;
use config::{Config, LiveSettings, Secret, Signals};
use export::Exports;
use ingest::files::Uploads;
use ingest::{ftp, radius};
use pam_server::PamServer;
use pipeline::correlation::Correlator;
use pipeline::{backfill, packing, retention, statistics, webhook};
use store::Store;
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::data_dir::Addresses;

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

/// What the parts are built from. Each part is handed only the pieces that it needs.
pub(super) struct Resources {
    pub store: Store,
    pub live: LiveSettings,
    pub metrics: Arc<Metrics>,
    pub stop: CancellationToken,
    pub data_dir: PathBuf,
    pub admin_token: Secret,
}

/// Serves until the instance stops, and then waits for the parts that have work to finish.
/// `supervision` runs beside the parts until then.
pub(super) async fn run(
    resources: Resources,
    sockets: Sockets,
    supervision: impl Future<Output = ()>,
) -> Result<()> {
    let Resources { store, live, metrics, stop, data_dir, admin_token } = &resources;
    let signals = Arc::<Signals>::default();

    let radius_address = sockets.radius.first().map(UdpSocket::local_addr).transpose()?;
    let pam_settings = live.borrow().pam.clone();
    let pam = match pam_settings {
        Some(settings) => {
            let pam = PamServer::new(
                settings,
                live.clone(),
                store.clone(),
                metrics.clone(),
                radius_address,
            );
            Some(Arc::new(pam.await?))
        }
        None => None,
    };
    let radius = radius::Service::new(
        sockets.radius,
        store.clone(),
        live.clone(),
        metrics.clone(),
        signals.clone(),
    );
    let listener = radius.listener();
    let uploads =
        Arc::new(Uploads::new(store.clone(), live.clone(), metrics.clone(), signals.clone()));
    let correlator = Correlator {
        store: store.clone(),
        live: live.clone(),
        metrics: metrics.clone(),
        signals: signals.clone(),
    };
    let exports =
        Exports::new(store.clone(), live.clone(), metrics.clone(), data_dir.clone(), stop.clone());
    let web = web::AppState {
        store: store.clone(),
        live: live.clone(),
        metrics: metrics.clone(),
        auth: web::Authenticator::new(store.clone(), metrics.clone(), admin_token),
        radius: listener.clone(),
        uploads: uploads.clone(),
        pam: pam.clone(),
        exports: exports.clone(),
        data_dir: data_dir.clone(),
        stop: stop.clone(),
    };

    // These parts must finish their work when the instance stops.
    let mut parts = JoinSet::new();
    let (correlator_stop, radius_stop, pam_stop) = (stop.clone(), stop.clone(), stop.clone());
    parts.spawn(web::serve(sockets.http, web));
    parts.spawn_blocking(move || correlator.run(&correlator_stop));
    parts.spawn_blocking(move || radius.run(radius_stop));
    if let Some((pam, listeners)) = pam.zip(sockets.diameter) {
        parts.spawn_blocking(move || pam.run(listeners, &pam_stop));
    }
    if let Some(socket) = sockets.ftp {
        // The FTP server is not in `parts`, because its failure must not stop the other parts.
        let server = ftp::Server::new(store.clone(), live.clone(), uploads);
        tokio::spawn(server.serve(socket, stop.clone()));
    }

    // These loops keep all their state in the database, so they can be dropped at any point.
    let first = tokio::select! {
        ended = parts.join_next() => ended,
        () = supervision => None,
        () = packing::run(store) => None,
        () = retention::run(store, live.clone(), metrics) => None,
        () = listener.retransmit_requests.refresh(store, live, &signals) => None,
        () = export::run_schedule(&exports) => None,
        () = webhook::run(store, live, metrics) => None,
        () = backfill::run(store, live) => None,
        () = statistics::run(store) => None,
    };
    stop.cancel();
    let mut results: Vec<_> = first.into_iter().collect();
    while let Some(ended) = parts.join_next().await {
        results.push(ended);
    }
    let _ = timeout(Duration::from_secs(2), store.close()).await;
    results.into_iter().try_for_each(|ended| ended.map_err(|panic| anyhow!(panic)).flatten())
}
