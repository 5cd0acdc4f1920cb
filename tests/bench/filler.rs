//! Fills a database with weeks of records, which are copies of real records with new BCIDs, times
//! and numbers. The copies are written through the store, so they are stored as any record is.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::mpsc::sync_channel;
use std::time::{Duration, Instant};

use correlator::pass::CallWriter;
use correlator::{Cdr, EventSet, Received, Source, Time};
use em_codec::Bcid;
use store::calls::Writes;
use store::correlation::CorrelatorTransaction;
use store::{Connection, Store};

use crate::harness::{Postgres, Rks};
use crate::server::{Server, on_new_database};
use crate::summary::times;
use crate::workload::{Workload, traffic};

const PATTERN_CALLS: u64 = 1000;
const WEEK_MS: u64 = 7 * 86_400_000;

/// Each telephone number is the calling number of this many records, and the called number of as
/// many.
const RECORDS_PER_NUMBER: u64 = 25;
const FIRST_NUMBER: u64 = 2_000_000_000;

/// About as many records as a busy correlator writes at once.
const RECORDS_PER_WRITE: u64 = 512;
const RECORDS_PER_TRANSACTION: u64 = 16 * RECORDS_PER_WRITE;

#[derive(Clone)]
pub struct Filler {
    /// Real records with their events. The copies keep the events unchanged.
    patterns: Arc<[(Cdr, EventSet)]>,
    weeks: u64,
    per_week: u64,
}

impl Filler {
    pub fn new(postgres: &Postgres, weeks: u64, per_week: u64) -> Self {
        let feed = on_new_database(postgres, |server| {
            Workload::new(PATTERN_CALLS, 0).correlate(server);
            server.rks.try_get("/v1/feed?format=ndjson&limit=1000000").body
        });
        let (source, at) = (Source::Radius([127, 0, 0, 1].into()), config::now());
        let mut sets: HashMap<Bcid, EventSet> = HashMap::new();
        for event in traffic(PATTERN_CALLS, 0) {
            sets.entry(event.header.bcid).or_default().insert(Received::new(event, source, at));
        }
        let records = feed.lines().map(|json| Cdr::parse(json).unwrap());
        let mut patterns: Vec<_> =
            records.filter_map(|cdr| sets.remove(&cdr.bcid).map(|set| (cdr, set))).collect();
        patterns.sort_by_key(|(cdr, _)| cdr.call_id);
        Self { patterns: patterns.into(), weeks, per_week }
    }

    /// Fills an empty database, on which no server may be running.
    pub fn fill(&self, postgres: &Postgres, database: &str) {
        let (started, sql) = (Instant::now(), |statement| postgres.sql(database, statement));
        // A server creates the schema, and its first pass records the numbering plan.
        Server::start(postgres, database).rks.catch_up(0);
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(async {
            let store = Store::attach(&[postgres.url(database).parse().unwrap()]).unwrap();
            let mut connection = store.connect().await.unwrap();
            for week in 0..self.weeks {
                self.write(
                    &store,
                    &mut connection,
                    week * self.per_week..(week + 1) * self.per_week,
                )
                .await;
                // The next transaction then starts a new partition.
                sql("UPDATE cdr_weeks SET written = written - 7");
            }
            store.close().await;
        });
        drop(runtime);
        // Summing the copies would take processor time from the measurements.
        sql("UPDATE stats_cursor SET position = (SELECT position FROM correlator)");
        sql("VACUUM ANALYZE");
        sql("CHECKPOINT");
        println!(
            "{} CDRs of {} weeks take {}, and were stored in {:.0} s\n",
            self.weeks * self.per_week,
            self.weeks,
            sql("SELECT pg_size_pretty(pg_database_size(current_database()))"),
            started.elapsed().as_secs_f64()
        );
    }

    /// Times searches for random numbers, with no time range.
    pub fn search_times(&self, rks: &Rks, count: usize) -> Vec<Duration> {
        let mut rng = fastrand::Rng::with_seed(1);
        times(count, || {
            let field = ["calling_number", "called_number", "number"][rng.usize(..3)];
            let reply = rks.try_get(&format!("/v1/cdrs?{field}={}", self.number(rng.u64(..))));
            let found = reply.body.matches("\"revision\"").count() as u64;
            assert!(found >= RECORDS_PER_NUMBER, "{:.500}", reply.body);
        })
    }

    /// Writes copies to the current week. Another thread makes them while PostgreSQL loads them.
    async fn write(&self, store: &Store, connection: &mut Connection, copies: Range<u64>) {
        let transaction = CorrelatorTransaction::lock(store, connection).await.unwrap();
        let (week, mut head) = (transaction.week, transaction.head);
        transaction.commit().await.unwrap();
        let (sender, batches) = sync_channel(2);
        let filler = self.clone();
        let maker = std::thread::spawn(move || {
            for batch in split(copies, RECORDS_PER_TRANSACTION) {
                let make = |chunk: Range<u64>| {
                    let mut writes = Writes::new(week);
                    for (cdr, events) in chunk.map(|index| filler.copy(index)) {
                        writes.publish(&head.append(cdr, None).unwrap().unwrap(), events);
                    }
                    writes
                };
                let chunks: Vec<_> = split(batch, RECORDS_PER_WRITE).map(make).collect();
                sender.send((chunks, head)).unwrap();
            }
        });
        // An idle transaction is ended, so each begins only when its batch is ready.
        for (chunks, head) in batches {
            let mut transaction = CorrelatorTransaction::lock(store, connection).await.unwrap();
            for writes in chunks {
                store::calls::write(&mut transaction, writes).await.unwrap();
            }
            transaction.head = head;
            transaction.commit().await.unwrap();
        }
        maker.join().unwrap();
    }

    /// Makes one copy. The copies are evenly spaced in time, and end a day before live traffic.
    fn copy(&self, index: u64) -> (Cdr, &EventSet) {
        let count = self.patterns.len() as u64;
        let (pattern, events) = &self.patterns[(index % count) as usize];
        // The two halves of a call are neighbours, and move by the same time.
        let left = self.weeks * self.per_week - index / 2 * 2;
        let back_s = (left * WEEK_MS / self.per_week / 1000 + 86_400) as u32;
        let move_time = |time: &mut Time| *time = time.plus_ms(-1000 * i64::from(back_s));
        // A BCID starts with a time in seconds, and ends with a counter that grows by 2.
        let move_bcid = |bcid: &mut Bcid| {
            let mut bytes: [u8; 24] = bcid.as_bytes().try_into().unwrap();
            for (at, added) in
                [(0, back_s.wrapping_neg()), (20, (index / count * count * 2) as u32)]
            {
                let field: &mut [u8; 4] = bytes[at..].first_chunk_mut().unwrap();
                *field = u32::from_be_bytes(*field).wrapping_add(added).to_be_bytes();
            }
            *bcid = Bcid::from_bytes(&bytes).unwrap();
        };

        let mut cdr = pattern.clone();
        let related = cdr.related_bcids.iter_mut().map(|related| &mut related.bcid);
        related.chain([&mut cdr.bcid]).chain(&mut cdr.call_id).for_each(move_bcid);
        let flows = cdr.flows.iter_mut();
        let optional = flows
            .flat_map(|flow| [&mut flow.reserved_at, &mut flow.committed_at, &mut flow.released_at])
            .chain([&mut cdr.end_time, &mut cdr.answer_time, &mut cdr.disconnect_time]);
        optional.flatten().chain([&mut cdr.start_time]).for_each(move_time);

        // Multiplying by a prime spreads each number's records over all the weeks.
        let [calling, called] = [7919, 104_729].map(|prime| self.number(index * prime));
        let forms = |number: u64| (Some(number.to_string()), Some(format!("+1{number}")));
        (cdr.calling_number, cdr.calling_e164) = forms(calling);
        (cdr.called_number, cdr.called_e164) = forms(called);
        if cdr.charge_number.is_some() {
            (cdr.charge_number, cdr.charge_e164) = forms(calling);
        }
        cdr.intl_code = None;
        (cdr, events)
    }

    fn number(&self, seed: u64) -> u64 {
        FIRST_NUMBER + seed % (self.weeks * self.per_week / RECORDS_PER_NUMBER)
    }
}

fn split(range: Range<u64>, size: u64) -> impl Iterator<Item = Range<u64>> {
    let end = range.end;
    range.step_by(size as usize).map(move |start| start..end.min(start + size))
}
