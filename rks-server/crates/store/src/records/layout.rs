//! Which partitions hold which positions and start times, at one moment.

use std::ops::RangeInclusive;

use correlator::Time;
use sqlx::{FromRow, Row};

use crate::error::Result;
use crate::types::{Connection, Day, MaybeAt};

/// A statement reads at most this many weeks, which bounds the locks that it takes.
const MAX_WEEKS: usize = 16;

pub(crate) struct Layout {
    /// In the order of the feed.
    pub weeks: Vec<Week>,
    /// The last position of the feed.
    pub head: i64,
    pub purged_to: i64,
    /// The records up to this position are wide rows. `None` once their table has been dropped.
    pub wide_to: Option<i64>,
}

/// A row of `cdr_weeks`.
#[derive(Clone, FromRow)]
pub(crate) struct Week {
    /// The key of its partitions.
    pub week: Day,
    /// The Monday of the week in which it was written.
    pub written: Day,
    pub first_position: i64,
    #[sqlx(skip)]
    pub last_position: i64,
    /// Bounds on its start times, unless it has no record.
    #[sqlx(try_from = "MaybeAt")]
    pub first_start: Option<Time>,
    #[sqlx(try_from = "MaybeAt")]
    pub last_start: Option<Time>,
    pub has_wide_rows: bool,
    pub links_listed: bool,
}

/// The rows of a few weeks, all narrow or all wide.
pub(crate) struct Source {
    pub is_wide: bool,
    /// The conditions that select the rows.
    condition: String,
}

impl Layout {
    pub async fn load(connection: &mut Connection) -> Result<Self> {
        let query = "
            SELECT correlator.position, purged_to, wide_to, cdr_weeks.*
            FROM correlator CROSS JOIN backfill LEFT JOIN cdr_weeks ON true ORDER BY id";
        let rows = sqlx::query(query).fetch_all(connection).await?;
        let first = rows.first().ok_or(sqlx::Error::RowNotFound)?;
        let weeks = rows.iter().filter(|row| row.get::<Option<i64>, _>("id").is_some());
        let mut weeks = weeks.map(Week::from_row).collect::<Result<Vec<_>, _>>()?;
        let mut last_position = i64::MAX;
        for week in weeks.iter_mut().rev() {
            (week.last_position, last_position) = (last_position, week.first_position - 1);
        }
        Ok(Self { weeks, head: first.get(0), purged_to: first.get(1), wide_to: first.get(2) })
    }

    pub fn is_wide(&self, position: i64) -> bool {
        Some(position) <= self.wide_to
    }

    /// `None` if the position has been purged.
    pub fn week_of(&self, position: i64) -> Option<&Week> {
        self.weeks[..self.weeks.partition_point(|week| week.first_position <= position)].last()
    }

    /// The sources that have a range of positions.
    pub fn of_range(&self, positions: RangeInclusive<i64>) -> Vec<Source> {
        let (first, last) = positions.into_inner();
        self.of_weeks(|week| week.first_position <= last && week.last_position >= first)
    }

    pub fn of_positions(&self, positions: impl IntoIterator<Item = i64>) -> Vec<Source> {
        let weeks = positions.into_iter().filter_map(|position| Some(self.week_of(position)?.week));
        let weeks = std::collections::BTreeSet::from_iter(weeks);
        self.of_weeks(|week| weeks.contains(&week.week))
    }

    /// The sources that may have a call that started at or after `from`, and at or before `to`.
    pub fn of_starts(&self, from: Option<Time>, to: Option<Time>) -> Vec<Source> {
        self.of_weeks(|week| week.has_starts(from, to))
    }

    /// The wide sources come first, so a reader that goes through the sources in order meets a call's
    /// revisions in order.
    pub fn of_weeks(&self, is_wanted: impl Fn(&Week) -> bool) -> Vec<Source> {
        let wanted = Vec::from_iter(self.weeks.iter().filter(|week| is_wanted(week)));
        let wide = wanted.iter().filter(|week| self.is_wide(week.first_position));
        let narrow = wanted.iter().filter(|week| !self.is_wide(week.last_position));
        let mut sources = self.wide_sources(&Vec::from_iter(wide.map(|week| week.week)));
        sources.extend(self.narrow_sources(&Vec::from_iter(narrow.map(|week| week.week))));
        sources
    }

    pub fn wide_sources(&self, weeks: &[Day]) -> Vec<Source> {
        week_lists(weeks).map(|weeks| self.source(true, weeks)).collect()
    }

    pub fn narrow_sources(&self, weeks: &[Day]) -> Vec<Source> {
        week_lists(weeks).map(|weeks| self.source(false, weeks)).collect()
    }

    /// Whether a query that was planned with this layout has read the right partitions.
    pub async fn is_current(&self, connection: &mut Connection) -> Result<bool> {
        let partitions = |layout: &Self| {
            Vec::from_iter(layout.weeks.iter().map(|week| (week.week, week.has_wide_rows)))
        };
        Ok(partitions(self) == partitions(&Self::load(connection).await?))
    }

    fn source(&self, is_wide: bool, mut condition: String) -> Source {
        // A converted record is in both tables until its wide partition is dropped. The addition
        // keeps the planner from using the index on `position` for this condition.
        if let Some(wide_to) = self.wide_to {
            condition +=
                &format!(" AND position + 0 {} {wide_to}", if is_wide { "<=" } else { ">" });
        }
        Source { is_wide, condition }
    }
}

impl Week {
    pub fn has_starts(&self, from: Option<Time>, to: Option<Time>) -> bool {
        self.last_start.is_some()
            && from <= self.last_start
            && to.is_none_or(|to| self.first_start <= Some(to))
    }
}

impl Source {
    /// Every row of one kind in a week, whether or not it has been converted.
    pub fn whole_week(is_wide: bool, week: Day) -> Self {
        Self { is_wide, condition: format!("week = '{week}'") }
    }

    /// SQL to follow `FROM`, and to be followed by ` AND ...`.
    pub fn keys(&self) -> String {
        self.within(if self.is_wide { "wide_cdr_keys" } else { "cdr_keys" })
    }

    /// Like [`Self::keys`], for another table with the same partitions and positions.
    pub fn within(&self, table: &str) -> String {
        format!("{table} WHERE {}", self.condition)
    }
}

/// Conditions on `week` that together cover `weeks`. The dates are written into the SQL, because the
/// planner locks every partition unless it can prune them itself.
pub(crate) fn week_lists(weeks: &[Day]) -> impl Iterator<Item = String> {
    weeks.chunks(MAX_WEEKS).map(|weeks| {
        let dates = Vec::from_iter(weeks.iter().map(|week| format!("'{week}'")));
        format!("week IN ({})", dates.join(", "))
    })
}

/// Evaluates `$read` with a pooled connection and the layout, within a deadline. It starts again if
/// partitions were added or dropped meanwhile in a way that may have hidden a record.
///
/// This is a macro because the future of an async closure that borrows its arguments is not `Send`.
macro_rules! read_consistently {
    ($store:expr, |$connection:ident, $layout:ident| $read:expr) => {
        read_consistently!(
            $store,
            $crate::connection::deadline::QUERY_DEADLINE,
            |$connection, $layout| $read
        )
    };
    ($store:expr, $deadline:expr, |$connection:ident, $layout:ident| $read:expr) => {
        $crate::connection::deadline::with_deadline($deadline, async {
            let mut pooled = $store.pool.0.acquire().await?;
            loop {
                let $layout = &$crate::records::layout::Layout::load(&mut pooled).await?;
                let $connection = &mut *pooled;
                let result = $read;
                let is_certain = result.is_ok() && $layout.wide_to.is_none();
                match is_certain || $layout.is_current(&mut pooled).await? {
                    true => return result,
                    false => continue,
                }
            }
        })
        .await
    };
}
pub(crate) use read_consistently;
