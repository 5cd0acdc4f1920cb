//! Moves records out of partitions that are dated in the future because a clock was ahead.

use crate::correlation::CorrelatorTransaction;
use crate::error::Result;
use crate::partitions::add_week;
use crate::types::Day;

/// Rows that one pass moves out of a partition that is dated in the future.
const MOVED_PER_PASS: i64 = 2000;

/// After a clock has been ahead, moves the records of that time back to the present week, oldest
/// first. New records keep going to the future week until all have been moved, so that the weeks
/// stay in the order of the feed.
pub async fn move_to_present(transaction: &mut CorrelatorTransaction<'_>) -> Result<()> {
    // The extra day allows for clocks that differ slightly. Without it, an instance that is still
    // on Sunday would move the records of an instance that has reached Monday.
    let present = Day(Day::of(transaction.clocks.for_new_data()).0 + 1).week();
    if transaction.week <= present || transaction.clocks.has_gone_back() {
        return Ok(());
    }
    add_week(transaction.connection(), present).await?;
    let statements = [
        "UPDATE cdrs SET week = $1 WHERE week > $1 AND position <= (
             SELECT max(position) FROM (SELECT position FROM cdrs WHERE week > $1 ORDER BY position LIMIT $2) AS oldest)",
        "UPDATE call_links SET week = $1 WHERE week > $1 AND related = ANY(ARRAY(
             SELECT related FROM call_links WHERE week > $1 LIMIT $2))",
    ];
    let mut is_done = true;
    for statement in statements {
        let query = sqlx::query(statement).bind(present).bind(MOVED_PER_PASS);
        let moved =
            query.persistent(false).execute(transaction.connection()).await?.rows_affected();
        is_done &= moved < MOVED_PER_PASS as u64;
    }
    if is_done {
        let query = sqlx::query("UPDATE number_aliases SET week = $1 WHERE week > $1");
        query.bind(present).execute(transaction.connection()).await?;
        transaction.week = present;
    }
    Ok(())
}
