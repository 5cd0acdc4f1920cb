//! The journal's rows, wherever they are stored.

use correlator::Time;
use store::journal_block;
use store::journal_row::JournalRow;

use crate::harness::Rks;

/// An SQL expression for the number of rows in the journal that meet a condition on `day` and
/// `stream`.
pub fn count_where(condition: &str) -> String {
    format!(
        "(SELECT count(*) FROM journal WHERE {condition})
         + (SELECT coalesce(sum(last_number - first_number + 1), 0) FROM journal_blocks WHERE {condition})"
    )
}

/// Every row with its stream, in order. Blocks are decoded.
pub fn rows(rks: &Rks) -> Vec<(i64, JournalRow)> {
    let stored = rks.sql(
        "SELECT stream, number, floor(extract(epoch FROM stored_at) * 1000), encode(body, 'hex') FROM journal
         UNION ALL SELECT stream, first_number, NULL, encode(body, 'hex') FROM journal_blocks ORDER BY 1, 2",
    );
    let mut rows = Vec::new();
    for line in stored.lines() {
        let [stream, number, stored_at, body] = line.split('|').collect::<Vec<_>>()[..] else {
            panic!("{line}")
        };
        let (stream, body) = (stream.parse().unwrap(), hex::decode(body).unwrap());
        let found = match stored_at.parse() {
            Ok(ms) => vec![JournalRow::new(number.parse().unwrap(), Time::from_unix_ms(ms), body)],
            Err(_) => journal_block::decode(&body).unwrap(),
        };
        rows.extend(found.into_iter().map(|row| (stream, row)));
    }
    rows
}

/// The bodies of all rows, as text to search. Panics if there is no row.
pub fn text(rks: &Rks) -> String {
    let rows = rows(rks);
    assert!(!rows.is_empty(), "the journal is empty");
    rows.iter().map(|(_, row)| String::from_utf8_lossy(row.body())).collect()
}
