//! The life cycle of the server: start-up, reloading the configuration, and shutdown.

mod banner;
mod logging;
mod parts;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use config::metrics::Metrics;
use config::{Config, Settings, describe};
use sd_notify::NotifyState;
use store::embedded::Embedded;
use store::{PgConnectOptions, Store};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;
use tracing::{error, info, warn};

use self::banner::Banner;
use self::parts::{Resources, Sockets};
use crate::data_dir::DataDir;

/// How long start-up waits for an unavailable database, which may itself be starting.
const DATABASE_TIMEOUT: Duration = Duration::from_secs(30);

/// Serves until SIGTERM or SIGINT. `config_path` is read again on SIGHUP.
pub fn serve(config: Config, config_path: Option<PathBuf>, data_dir: DataDir) -> Result<()> {
    logging::init(config.log);
    let runtime = tokio::runtime::Runtime::new()?;
    let served = runtime.block_on(start(config, config_path, data_dir));
    runtime.shutdown_timeout(Duration::from_secs(1));
    served
}

async fn start(config: Config, config_path: Option<PathBuf>, data_dir: DataDir) -> Result<()> {
    let stop = stop_on_signal()?;
    let hangups = signal(SignalKind::hangup())?;
    let _lock = data_dir.lock()?;
    let (admin_token, token_file) = data_dir.admin_token()?;
    // Bind the ports first, so that no database is started if a port is in use.
    let (sockets, addresses) = Sockets::bind(&config).await?;

    let mut embedded = None;
    let mut databases = config.databases.clone();
    if databases.is_empty() {
        let cluster = embedded
            .insert(Embedded::prepare(data_dir.path(), config.postgres_bin.as_deref()).await?);
        databases.push(cluster.options());
    }
    let served = async {
        let opening = async {
            if let Some(cluster) = &mut embedded {
                cluster.start().await?;
            }
            let store = open_store(&databases).await?;
            if embedded.is_some() {
                store::checks::disk(&store, data_dir.path()).await?.log();
            }
            anyhow::Ok(store)
        };
        let Some(store) = stop.run_until_cancelled(opening).await.transpose()? else {
            return Ok(());
        };
        data_dir.write_addresses(&addresses)?;
        Banner { addresses: &addresses, data_dir: &data_dir, config: &config, token_file }.show();
        config.settings.warnings().iter().for_each(|warning| warn!("{warning}"));
        notify_systemd(NotifyState::Ready);

        // The settings that need a restart. A reload compares them with the file, and warns.
        let fixed = config.fixed();
        let (publisher, live) = watch::channel(Arc::new(config.settings));
        let metrics = Arc::<Metrics>::default();
        let resources = Resources {
            store,
            live,
            metrics: metrics.clone(),
            stop: stop.clone(),
            data_dir: data_dir.path().to_owned(),
            admin_token,
        };
        let supervise = async {
            match &mut embedded {
                Some(cluster) => cluster.supervise().await,
                None => std::future::pending().await,
            }
        };
        let reloading = reload(hangups, config_path, &fixed, &publisher, &metrics);
        let supervision = async { tokio::join!(supervise, reloading).0 };
        parts::run(resources, sockets, supervision).await
    }
    .await;

    data_dir.remove_addresses();
    if let Some(cluster) = embedded {
        cluster.stop().await;
    }
    served.inspect(|()| info!("stopped"))
}

fn notify_systemd(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(&[state]) {
        warn!("cannot write to NOTIFY_SOCKET: {error}");
    }
}

fn stop_on_signal() -> Result<CancellationToken> {
    let stop = CancellationToken::new();
    for kind in [SignalKind::terminate(), SignalKind::interrupt()] {
        let (mut signals, stop) = (signal(kind)?, stop.clone());
        tokio::spawn(async move {
            signals.recv().await;
            notify_systemd(NotifyState::Stopping);
            info!("stopping: finishing the requests that have been received");
            stop.cancel();
        });
    }
    Ok(stop)
}

async fn open_store(databases: &[PgConnectOptions]) -> Result<Store> {
    let deadline = Instant::now() + DATABASE_TIMEOUT;
    let mut has_warned = false;
    loop {
        match store::open(databases).await.map_err(anyhow::Error::from) {
            Err(error)
                if store::Error::find_in(&error).is_some_and(store::Error::is_transient)
                    && Instant::now() < deadline =>
            {
                if !std::mem::replace(&mut has_warned, true) {
                    warn!(
                        "waiting up to {DATABASE_TIMEOUT:?} for the database: {}",
                        describe(&error)
                    );
                }
                sleep(Duration::from_millis(250)).await;
            }
            result => return result,
        }
    }
}

/// Reloads the configuration on each SIGHUP. The settings are replaced atomically, so a request
/// never sees a mix of old and new settings, and never waits for a reload.
async fn reload(
    mut hangups: Signal,
    path: Option<PathBuf>,
    fixed: &toml::Table,
    publisher: &watch::Sender<Arc<Settings>>,
    metrics: &Metrics,
) {
    while hangups.recv().await.is_some() {
        let path = path.clone();
        let loaded = tokio::task::spawn_blocking(move || Config::load(path.as_deref())).await;
        match loaded.context("the task that reads the configuration failed").flatten() {
            Ok(config) => {
                for section in config.needs_restart(fixed) {
                    warn!("`{section}` has changed, and takes effect only at a restart");
                }
                let settings = Arc::new(config.settings);
                settings.warnings().iter().for_each(|warning| warn!("{warning}"));
                publisher.send_replace(settings.clone());
                metrics.reloads.with("applied").inc();
                info!(
                    rules = settings.rules.version(),
                    elements = settings.elements.listed(),
                    "reloaded"
                );
            }
            Err(error) => {
                metrics.reloads.with("refused").inc();
                error!("not reloaded, so the old settings stay in force: {}", describe(&error));
            }
        }
    }
}
