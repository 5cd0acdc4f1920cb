//! Keeps the journal small, by packing the rows that the correlator has read into compressed
//! blocks.

use std::convert::Infallible;
use std::time::Duration;

use store::journal_packing::{self, Packer};
use store::{Store, failures};
use tokio::time::sleep;

const TASK: &str = "journal_packing";

const PAUSE: Duration = Duration::from_secs(2);

/// The time for finished streams between two pauses. The days that an earlier release wrote
/// therefore take at most a third of one connection's time.
const BACKLOG_TIME: Duration = Duration::from_secs(1);

const SWEEP_INTERVAL: Duration = Duration::from_secs(600);
const SWEEP_RETRY: Duration = Duration::from_secs(30);

/// Never returns.
pub async fn run(store: &Store) {
    let packing = async {
        loop {
            let Err(error) = pack(store).await;
            failures::report(TASK, &error);
            sleep(PAUSE).await;
        }
    };
    // A sweep may vacuum for minutes, so it runs beside the packing.
    let sweeping = async {
        loop {
            let swept = journal_packing::sweep(store).await;
            let swept = swept.inspect_err(|error| failures::report(TASK, error));
            sleep(if swept.is_ok() { SWEEP_INTERVAL } else { SWEEP_RETRY }).await;
        }
    };
    tokio::join!(packing, sweeping);
}

async fn pack(store: &Store) -> store::Result<Infallible> {
    let mut packer = Packer::connect(store).await?;
    loop {
        sleep(PAUSE).await;
        packer.pack(BACKLOG_TIME).await?;
    }
}
