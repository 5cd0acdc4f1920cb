//! Archives on schedule, and drops the partitions whose time is up.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use correlator::Period;
use tokio::time::{Instant, timeout};
use tracing::{info, warn};

use super::{archive_day, covered, covers, parts_of};
use crate::config::{Live, Settings};
use crate::metrics::Metrics;
use crate::store::Store;
use crate::store::retention::{Day, Keeper};
use crate::store::wait_for;

const PAUSE: Duration = Duration::from_secs(600);

/// Does a round at start, after each reload, and every ten minutes. Never returns.
pub async fn keep_house(store: &Store, mut live: Live, metrics: &Metrics) {
    let mut archived_at: Option<Instant> = None;
    loop {
        let settings = live.borrow_and_update().clone();
        let every = settings.archive.every.as_ref().map(|every| Duration::from(*every.get_ref()));
        let is_archive_due =
            every.is_some_and(|every| archived_at.is_none_or(|at| at.elapsed() >= every));
        if is_archive_due || settings.retention.events().is_some() {
            let started = Instant::now();
            match round(store, settings, is_archive_due).await {
                Ok(()) if is_archive_due => archived_at = Some(started),
                Ok(()) => {}
                Err(error) => {
                    metrics.housekeeping_failures.inc();
                    warn!(
                        "archiving or purging has stopped short, and will be tried again: {}",
                        crate::describe(&error)
                    );
                }
            }
        }
        let pause = every.map_or(PAUSE, |every| every.clamp(Duration::from_secs(1), PAUSE));
        // Once the settings can no longer change, the server is stopping.
        if let Ok(Err(_)) = timeout(pause, live.changed()).await {
            std::future::pending::<()>().await;
        }
    }
}

async fn round(store: &Store, settings: Arc<Settings>, is_archive_due: bool) -> Result<()> {
    let Some(mut keeper) = store.keeper().await? else { return Ok(()) };
    // The statistics read the feed too, and must have seen what is about to go.
    while settings.retention.cdrs().is_some() && !store.roll_up_stats().await? {}
    let work = move || {
        let days = wait_for(keeper.days())?;
        if let Some(folder) = settings.archive.folder.as_ref().filter(|_| is_archive_due) {
            for day in &days {
                if let Some((path, manifest)) = archive_day(&mut keeper, folder, *day, &settings)? {
                    info!(events = manifest.events, "archived {}", path.display());
                }
            }
        }
        for day in
            days.into_iter().filter(|day| is_past(Day(day.0 + 1), settings.retention.events()))
        {
            purge_day(&mut keeper, day, &settings)
                .with_context(|| format!("the events of {day} are kept"))?;
        }
        wait_for(purge_weeks(&mut keeper, &settings))
    };
    tokio::task::spawn_blocking(work).await?
}

fn purge_day(keeper: &mut Keeper, day: Day, settings: &Settings) -> Result<()> {
    ensure!(wait_for(keeper.is_finished(day))?, "they are not all correlated");
    if let Some(folder) = &settings.archive.folder {
        archive_day(keeper, folder, day, settings)?;
        let parts = parts_of(folder, day)?;
        parts.iter().try_for_each(|(path, manifest)| manifest.verify(path))?;
        ensure!(
            covers(&covered(&parts, keeper), &wait_for(keeper.extent(day))?),
            "their archive is not whole"
        );
    }
    wait_for(keeper.drop_day(day))?;
    info!("purged the events of {day}");
    Ok(())
}

/// Oldest first, so that the feed loses only its start. The week's events have gone before it,
/// and so are archived.
async fn purge_weeks(keeper: &mut Keeper, settings: &Settings) -> Result<()> {
    let scheduled = settings.exports.iter().filter(|profile| profile.every.is_some());
    let exports: Vec<_> = scheduled.map(|profile| profile.name.as_str()).collect();
    let weeks = keeper.weeks().await?;
    for week in weeks.into_iter().filter(|week| is_past(Day(week.0 + 7), settings.retention.cdrs()))
    {
        if let Some(reason) = keeper.reason_to_keep(week, &exports).await? {
            warn!("the records of the week from {week} are kept past their time: {reason}");
            break;
        }
        keeper.drop_week(week, &exports).await?;
        info!("purged the records of the week from {week}");
    }
    Ok(())
}

fn is_past(end: Day, retention: Option<Period>) -> bool {
    retention.is_some_and(|retention| end.start().plus_ms(retention.ms()) <= crate::now())
}
