//! Starts the partitions of each new week.
//!
//! The key of a week's partitions is normally its Monday, but only the table `cdr_weeks` says when
//! they were written and in which order. A wrong clock is therefore corrected in that table, and no
//! record has to move.

use super::layout::Layout;
use crate::clocks::Clocks;
use crate::error::Result;
use crate::types::{Connection, Day};

/// Returns the key of the partitions for new records, after starting them if the week is new. The
/// caller must hold the correlator's lock.
pub(crate) async fn in_use(
    connection: &mut Connection,
    layout: &mut Layout,
    clocks: Clocks,
) -> Result<Day> {
    let today = Day::of(clocks.for_new_data());
    // The extra day allows for clocks that differ slightly, as they do for two instances of which
    // one is still on Sunday.
    let latest_possible = Day(today.0 + 1).week();
    let week = match layout.weeks.last() {
        Some(last) if last.written > latest_possible && !clocks.has_gone_back() => {
            let query = "
                WITH aliases AS (UPDATE number_aliases SET week = $1 WHERE week > $1)
                UPDATE cdr_weeks SET written = $1 WHERE written > $1";
            sqlx::query(query).bind(latest_possible).execute(&mut *connection).await?;
            last.week
        }
        Some(last) if last.written >= today.week() => return Ok(last.week),
        _ => {
            let week = unused_key(layout, today.week());
            add_partitions(connection, week).await?;
            let query = "INSERT INTO cdr_weeks (week, written, first_position) VALUES ($1, $2, $3)";
            let query = sqlx::query(query).bind(week).bind(today.week()).bind(layout.head + 1);
            query.execute(&mut *connection).await?;
            week
        }
    };
    *layout = Layout::load(connection).await?;
    Ok(week)
}

/// Creates the partitions that the week of `day` will use, unless that week has begun.
pub(crate) async fn add_ahead(connection: &mut Connection, day: Day) -> Result<()> {
    let layout = Layout::load(connection).await?;
    if layout.weeks.last().is_none_or(|last| last.written < day.week()) {
        add_partitions(connection, unused_key(&layout, day.week())).await?;
    }
    Ok(())
}

pub(crate) async fn add_partitions(connection: &mut Connection, week: Day) -> Result<()> {
    let query = "SELECT add_partition(unnest('{cdr_blocks, cdr_rows, call_links}'::text[]), $1, 7)";
    Ok(sqlx::query(query).bind(week).execute(connection).await.map(drop)?)
}

fn unused_key(layout: &Layout, mut monday: Day) -> Day {
    while layout.weeks.iter().any(|week| week.week == monday) {
        monday.0 += 7;
    }
    monday
}
