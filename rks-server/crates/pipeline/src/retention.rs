//! The retention loop. It creates partitions ahead of time, counts the journal, archives on
//! schedule, and drops the partitions that have expired.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use config::metrics::Metrics;
use config::{LiveSettings, Settings};
use correlator::{Period, Time};
use store::clocks::Clocks;
use store::retention::{self, RetentionLock};
use store::{Day, Store, block_on, journal_counts, journal_reader, partitions, stats};
use tokio::time::{Instant, timeout};
use tracing::{info, warn};

use crate::archive::{Proof, archive_day, ensure_archived};

const INTERVAL: Duration = Duration::from_secs(600);

/// The journal is counted in steps of this length, so that a replay can count in between.
const COUNT_TIME: Duration = Duration::from_secs(5);

/// Runs a round at start, after each reload, and every ten minutes. Never returns.
pub async fn run(store: &Store, mut live: LiveSettings, metrics: &Metrics) {
    let mut archived_at: Option<Instant> = None;
    loop {
        let settings = live.borrow_and_update().clone();
        let every = settings.archive.every.as_ref().map(|every| Duration::from(*every.get_ref()));
        let is_archive_due =
            every.is_some_and(|every| archived_at.is_none_or(|at| at.elapsed() >= every));
        let started = Instant::now();
        match round(store, settings, is_archive_due).await {
            Ok(()) if is_archive_due => archived_at = Some(started),
            Ok(()) => {}
            Err(error) => {
                metrics.housekeeping_failures.inc();
                warn!(
                    "maintenance has failed, and will be tried again: {}",
                    config::describe(&error)
                );
            }
        }
        let pause = every.map_or(INTERVAL, |every| every.clamp(Duration::from_secs(1), INTERVAL));
        // The channel closes only when the server is stopping.
        if let Ok(Err(_)) = timeout(pause, live.changed()).await {
            std::future::pending::<()>().await;
        }
    }
}

async fn round(store: &Store, settings: Arc<Settings>, is_archive_due: bool) -> Result<()> {
    let Some(mut lock) = retention::lock(store).await? else { return Ok(()) };
    // The statistics are summed from the feed, so they must catch up before records are purged.
    while settings.retention.cdrs().is_some() && !stats::roll_up(store).await? {}
    let unread = count_journal(store).await;
    let work = move || {
        let result = archive_and_purge(&mut lock, &settings, is_archive_due, unread);
        // The next round may follow at once, and would be skipped if the lock were still held. If
        // this call fails, the connection is dropped, which also frees the lock.
        let _ = block_on(lock.release());
        result
    };
    tokio::task::spawn_blocking(work).await?
}

/// `unread` is the result of counting the journal.
fn archive_and_purge(
    lock: &mut RetentionLock,
    settings: &Settings,
    is_archive_due: bool,
    unread: Result<i64>,
) -> Result<()> {
    // A failure to add partitions or to count is reported later, so that it does not prevent
    // archiving.
    let added = block_on(partitions::add_ahead(&mut lock.connection));
    let days = block_on(lock.days())?;
    if let Some(folder) = settings.archive.folder.as_ref().filter(|_| is_archive_due) {
        for day in &days {
            if let Some((path, manifest)) =
                archive_day(lock, folder, *day, Proof::ByTime, settings)?
            {
                info!(events = manifest.events, "archived {}", path.display());
            }
        }
    }
    let unread = unread.context("cannot count the journal")?;
    let clocks = block_on(partitions::clocks(&mut lock.connection))?;
    for day in expired(days, 1, settings.retention.events(), clocks) {
        purge_day(lock, day, settings).with_context(|| format!("the events of {day} are kept"))?;
    }
    block_on(purge_weeks(lock, settings, clocks))?;
    ensure!(
        unread == 0,
        "{unread} events in the journal were never read: the reconciliation gives their days, and `rks replay` recovers them"
    );
    added.context("cannot create the partitions for the coming days")
}

/// Returns the number of events that were never read.
async fn count_journal(store: &Store) -> Result<i64> {
    loop {
        if let Some(mut counter) = journal_counts::lock(store, COUNT_TIME).await?
            && counter.count(COUNT_TIME).await?
        {
            return Ok(counter.unread(Time::default()..=jiff::Timestamp::MAX.into()).await?);
        }
    }
}

fn purge_day(lock: &mut RetentionLock, day: Day, settings: &Settings) -> Result<()> {
    if let Some(reason) = block_on(lock.reason_to_keep_day(day))? {
        bail!("{reason}");
    }
    let extent = block_on(journal_reader::extent(&mut lock.connection, day))?;
    if let Some(folder) = &settings.archive.folder {
        ensure_archived(lock, folder, day, &extent, settings)?;
    }
    block_on(lock.drop_day(day, &extent))?;
    info!("purged the events of {day}");
    Ok(())
}

/// Drops the oldest week first, so that the feed loses only its start. A week's journal days expire
/// no later than the week's records, so those days have already been archived.
async fn purge_weeks(lock: &mut RetentionLock, settings: &Settings, clocks: Clocks) -> Result<()> {
    let scheduled = settings.exports.iter().filter(|profile| profile.every.is_some());
    let exports: Vec<_> = scheduled.map(|profile| profile.name.as_str()).collect();
    let weeks = lock.weeks().await?;
    for week in expired(weeks, 7, settings.retention.cdrs(), clocks) {
        match lock.drop_week(week, &exports).await {
            Err(store::Error::StillNeeded(reason)) => {
                warn!("the records of the week from {week} have expired but are kept: {reason}");
                break;
            }
            result => result?,
        }
        info!("purged the records of the week from {week}");
    }
    Ok(())
}

/// Returns the partitions that have expired according to every clock. `firsts` has the first day of
/// each partition, and `days` is the length of a partition.
fn expired(mut firsts: Vec<Day>, days: i32, retention: Option<Period>, clocks: Clocks) -> Vec<Day> {
    let Some(retention) = retention else { return Vec::new() };
    let expiry = |first: &Day| Day(first.0 + days).start().plus_ms(retention.ms());
    let kept = firsts.split_off(firsts.partition_point(|first| expiry(first) <= clocks.earliest()));
    // A difference of up to two days gets no warning. Clocks always differ a little, and for a week
    // after an outage the confirmed time is behind by the length of the outage.
    let latest = clocks.host.max(clocks.database).plus_ms(-2 * 86_400_000);
    if let Some(first) = kept.first().filter(|first| expiry(first) <= latest) {
        warn!("the data from {first} on is kept, since the clocks disagree on its age: {clocks}");
    }
    firsts
}
