//! Creates the partitions for new data before they are needed.

use correlator::Time;

use crate::clocks::Clocks;
use crate::error::Result;
use crate::records::weeks;
use crate::types::{At, Connection, Day};

/// Attaching a partition waits for ANALYZE and similar commands. Partitions are created this many
/// days early, so that the wait does not delay a day's first event.
const DAYS_AHEAD: i32 = 3;

pub async fn clocks(connection: &mut Connection) -> Result<Clocks> {
    let query = sqlx::query_as("SELECT clock_timestamp(), confirmed_time FROM correlator");
    let (database, confirmed): (At, Option<At>) = query.fetch_one(connection).await?;
    Ok(Clocks::read(database.0, confirmed.map(Time::from)))
}

pub(crate) async fn add_day(connection: &mut Connection, day: Day) -> Result<()> {
    let query = sqlx::query("SELECT add_partition('journal', $1, 1)");
    Ok(query.bind(day).execute(connection).await.map(drop)?)
}

/// Makes the partitions of today and of the next few days.
pub async fn add_ahead(connection: &mut Connection) -> Result<()> {
    let today = Day::of(clocks(connection).await?.for_new_data());
    for day in (today.0..=today.0 + DAYS_AHEAD).map(Day) {
        add_day(connection, day).await?;
        weeks::add_ahead(connection, day).await?;
    }
    Ok(())
}
