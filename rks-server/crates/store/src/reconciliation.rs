//! What a pass counts of its events, and the daily reconciliation that follows from it.

use std::collections::BTreeMap;

use correlator::Time;
use serde::Serialize;
use utoipa::ToSchema;

use crate::connection::primary::Store;
use crate::correlation::CorrelatorTransaction;
use crate::error::Result;
use crate::types::{At, Day};

/// A column of the books. Each event is in `Received`, and in one of the others.
#[derive(Clone, Copy)]
pub enum Account {
    Received,
    InCdrs,
    InOpenCalls,
    Duplicates,
    Rejects,
    NoCdr,
}

/// What one transaction adds to the books.
pub struct Postings {
    /// When the books were opened. What arrived earlier is in none of their columns.
    since: Option<Time>,
    /// A transaction meets few days, so a list is quicker than a map.
    days: Vec<(Day, [i64; 6])>,
    /// Events and incomplete calls, for the charts. They are here to share the statement.
    minutes: BTreeMap<i64, [i64; 2]>,
}

impl Postings {
    /// For events that arrived at `at`.
    pub fn post(&mut self, at: Time, account: Account, count: i64) {
        if Some(at) < self.since {
            return;
        }
        let day = Day::of(at);
        let index = self.days.iter().position(|(known, _)| *known == day).unwrap_or_else(|| {
            self.days.push((day, [0; 6]));
            self.days.len() - 1
        });
        self.days[index].1[account as usize] += count;
    }

    pub fn count_event(&mut self, happened: Time) {
        self.minutes.entry(happened.unix_ms().div_euclid(60_000)).or_default()[0] += 1;
    }

    pub fn count_incomplete(&mut self, started: Time, count: i64) {
        self.minutes.entry(started.unix_ms().div_euclid(60_000)).or_default()[1] += count;
    }
}

/// Where the events that arrived on one day are now. What was received is counted in the journal,
/// and the rest as calls are written, so a difference would show an event that went astray.
#[derive(Serialize, ToSchema, sqlx::FromRow)]
pub struct Reconciliation {
    /// In UTC.
    pub day: String,
    pub received: i64,
    pub in_cdrs: i64,
    pub in_open_calls: i64,
    pub duplicates: i64,
    pub rejects: i64,
    /// Those of which the rules make no record, such as Time_Change.
    pub no_cdr: i64,
    /// `received` less all the others. It should be 0.
    pub difference: i64,
    /// The part of the difference that is in the journal and was never read. A replay recovers it.
    pub unread: i64,
}

pub fn postings(transaction: &CorrelatorTransaction<'_>) -> Postings {
    Postings { since: transaction.books_since, days: Vec::new(), minutes: BTreeMap::new() }
}

pub async fn add(transaction: &mut CorrelatorTransaction<'_>, postings: Postings) -> Result<()> {
    const POST: &str = "
        WITH days AS (
            INSERT INTO books SELECT * FROM unnest($1::date[], $2::bigint[], $3::bigint[], $4::bigint[], $5::bigint[], $6::bigint[], $7::bigint[])
            ON CONFLICT (day) DO UPDATE SET
                received = books.received + excluded.received, in_cdrs = books.in_cdrs + excluded.in_cdrs,
                in_open_calls = books.in_open_calls + excluded.in_open_calls, duplicates = books.duplicates + excluded.duplicates,
                rejects = books.rejects + excluded.rejects, no_cdr = books.no_cdr + excluded.no_cdr)
        INSERT INTO activity SELECT * FROM unnest($8::timestamptz[], $9::bigint[], $10::bigint[])
        ON CONFLICT (minute) DO UPDATE SET
            events = activity.events + excluded.events, incomplete = activity.incomplete + excluded.incomplete";
    let Postings { mut days, minutes, .. } = postings;
    days.retain(|(_, counts)| *counts != [0; 6]);
    if days.is_empty() && minutes.is_empty() {
        return Ok(());
    }
    let mut query = sqlx::query(POST).bind(days.iter().map(|(day, _)| *day).collect::<Vec<_>>());
    for account in 0..6 {
        query = query.bind(days.iter().map(|(_, counts)| counts[account]).collect::<Vec<_>>());
    }
    let starts = minutes.keys().map(|minute| At(Time::from_unix_ms(minute * 60_000)));
    query = query.bind(starts.collect::<Vec<_>>());
    for column in 0..2 {
        query = query.bind(minutes.values().map(|counts| counts[column]).collect::<Vec<_>>());
    }
    query.execute(transaction.connection()).await?;
    Ok(())
}

/// Newest first.
pub async fn list(
    store: &Store,
    before: Option<Time>,
    limit: usize,
) -> Result<Vec<Reconciliation>> {
    let query = sqlx::query_as(
        "SELECT to_char(day, 'YYYY-MM-DD') AS day, received + unread AS received, in_cdrs, in_open_calls, duplicates, rejects, no_cdr,
                received + unread - in_cdrs - in_open_calls - duplicates - rejects - no_cdr AS difference, unread
         FROM (SELECT day, coalesce(received, 0) AS received, coalesce(in_cdrs, 0) AS in_cdrs,
                      coalesce(in_open_calls, 0) AS in_open_calls, coalesce(duplicates, 0) AS duplicates,
                      coalesce(rejects, 0) AS rejects, coalesce(no_cdr, 0) AS no_cdr, coalesce(unread, 0) AS unread
               FROM books FULL JOIN (SELECT day, unread FROM journal_days WHERE unread > 0) AS journal USING (day)) AS days
         WHERE days.day < coalesce($1, 'infinity') ORDER BY days.day DESC LIMIT $2",
    );
    Ok(query.bind(before.map(Day::of)).bind(limit as i64).fetch_all(&store.pool).await?)
}
