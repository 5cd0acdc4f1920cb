//! Which partition new data goes to, and making it before it is needed.

use anyhow::Result;
use correlator::Time;

use super::Connection;
use super::ledger::Ledger;
use super::types::{At, Day};
use crate::clocks::Clocks;

/// Attaching a partition waits for ANALYZE and the like, which must not hold up a day's first event.
const DAYS_AHEAD: i32 = 3;

/// Rows that one pass moves out of a partition that is dated in the future.
const MOVED_PER_PASS: i64 = 2000;

pub async fn clocks(connection: &mut Connection) -> Result<Clocks> {
    let query = sqlx::query_as("SELECT clock_timestamp(), confirmed_time FROM correlator");
    let (database, confirmed): (At, Option<At>) = query.fetch_one(connection).await?;
    Ok(Clocks::read(database.0, confirmed.map(Time::from)))
}

pub(super) async fn add_day(connection: &mut Connection, day: Day) -> Result<()> {
    let query = sqlx::query("SELECT add_partition('journal', $1, 1)");
    Ok(query.bind(day).execute(connection).await.map(drop)?)
}

pub(super) async fn add_week(connection: &mut Connection, week: Day) -> Result<()> {
    let query =
        sqlx::query("SELECT add_partition('cdrs', $1, 7), add_partition('call_links', $1, 7)");
    Ok(query.bind(week).execute(connection).await.map(drop)?)
}

/// Makes the partitions of today and of the next few days.
pub async fn add_ahead(connection: &mut Connection) -> Result<()> {
    let today = Day::of(clocks(connection).await?.for_new_data());
    for day in (today.0..=today.0 + DAYS_AHEAD).map(Day) {
        add_day(connection, day).await?;
        add_week(connection, day.week()).await?;
    }
    Ok(())
}

impl Ledger<'_> {
    /// After a clock has been ahead, moves the records of that time back to the present week. They
    /// go oldest first, and new ones join them until none is left, so that the weeks stay in the
    /// order of the feed.
    pub async fn leave_future_week(&mut self) -> Result<()> {
        // The extra day keeps clocks that differ a little from undoing each other's Monday.
        let present = Day(Day::of(self.clocks.for_new_data()).0 + 1).week();
        if self.week <= present || self.clocks.has_gone_back() {
            return Ok(());
        }
        add_week(self.connection(), present).await?;
        let statements = [
            "UPDATE cdrs SET week = $1 WHERE week > $1 AND position <= (
                 SELECT max(position) FROM (SELECT position FROM cdrs WHERE week > $1 ORDER BY position LIMIT $2) AS oldest)",
            "UPDATE call_links SET week = $1 WHERE week > $1 AND related = ANY(ARRAY(
                 SELECT related FROM call_links WHERE week > $1 LIMIT $2))",
        ];
        let mut is_done = true;
        for statement in statements {
            let query = sqlx::query(statement).bind(present).bind(MOVED_PER_PASS);
            let moved = query.persistent(false).execute(self.connection()).await?.rows_affected();
            is_done &= moved < MOVED_PER_PASS as u64;
        }
        if is_done {
            let query = sqlx::query("UPDATE number_aliases SET week = $1 WHERE week > $1");
            query.bind(present).execute(self.connection()).await?;
            self.week = present;
        }
        Ok(())
    }
}
