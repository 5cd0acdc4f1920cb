//! The size of a database, as a whole and by table.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::harness::TIMEOUT;
use crate::server::Server;
use crate::summary::{heading, row};

/// Each table with its partitions: the bytes of its heap and TOAST, and of its indexes.
const TABLES: &str = "
    SELECT CASE WHEN relnamespace::regnamespace::text IN ('pg_catalog', 'information_schema')
                THEN '(system catalogs)' ELSE coalesce(pg_partition_root(oid), oid::regclass)::text END,
           coalesce(sum(pg_table_size(oid)), 0), coalesce(sum(pg_indexes_size(oid)), 0)
    FROM pg_class WHERE relkind IN ('r', 'm') AND NOT relisshared GROUP BY 1";

pub struct Sizes {
    whole: f64,
    tables: BTreeMap<String, [f64; 2]>,
}

impl Sizes {
    /// Measures after a plain VACUUM, which does no more than autovacuum would.
    pub fn after_vacuum(server: &Server) -> Self {
        server.sql("VACUUM");
        let whole = server.sql("SELECT pg_database_size(current_database())").parse().unwrap();
        let table = |line: &str| {
            let fields: Vec<_> = line.split('|').collect();
            (fields[0].to_owned(), [1, 2].map(|index| fields[index].parse().unwrap()))
        };
        Self { whole, tables: server.sql(TABLES).lines().map(table).collect() }
    }

    /// Prints the growth for each call. Tables that changed by less than a byte a call are left out.
    pub fn print_growth(&self, before: &Self, calls: f64) {
        heading(&format!("Bytes a call, over {calls:.0} calls"), &["total", "heap", "indexes"]);
        row("The whole database", &[(self.whole - before.whole) / calls]);
        let growth = self.tables.iter().map(|(name, now)| {
            let before = before.tables.get(name).unwrap_or(&[0.0; 2]);
            let [heap, indexes] = [0, 1].map(|index| (now[index] - before[index]) / calls);
            (name, [heap + indexes, heap, indexes])
        });
        let mut growth: Vec<_> = growth.filter(|(_, bytes)| bytes[0].abs() >= 1.0).collect();
        growth.sort_by(|(_, a), (_, b)| b[0].total_cmp(&a[0]));
        growth.iter().for_each(|(name, bytes)| row(&format!("  {name}"), bytes));
    }
}

/// Waits until almost all of the journal's rows have been packed into blocks.
pub fn wait_for_packing(server: &Server) {
    const FEW_ROWS: u64 = 10;
    let (mut fewest, mut progress_at) = (u64::MAX, Instant::now());
    while progress_at.elapsed() < TIMEOUT {
        let rows = server.sql("SELECT count(*) FROM journal").parse().unwrap();
        if rows <= FEW_ROWS {
            return;
        }
        if rows < fewest {
            (fewest, progress_at) = (rows, Instant::now());
        }
        std::thread::sleep(Duration::from_secs(1));
    }
    println!("({fewest} rows of the journal have not been packed)");
}
