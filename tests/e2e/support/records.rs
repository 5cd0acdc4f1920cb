//! The stored blocks of records, and the weeks that hold them.

use serde_json::Value;
use store::records::block::Items;

use crate::harness::{Rks, wait_for};

/// Dates every stored week a week earlier, and waits until new records go to new partitions.
pub fn start_next_week(rks: &Rks) {
    let count = rks.sql("WITH aged AS (UPDATE cdr_weeks SET written = written - 7 RETURNING 1) SELECT count(*) FROM aged");
    wait_for("a new week", || rks.sql("SELECT count(*) FROM cdr_weeks") != count);
}

/// Changes a stored record and leaves its digest as it was.
pub fn rewrite(rks: &Rks, position: i64, change: impl Fn(&mut Value)) {
    let piece = format!("{position} BETWEEN first_position AND last_position");
    let (first, items) = pieces(rks, "records", &piece).remove(0);
    let mut changed = Items::default();
    for (own, item) in (first..).zip(items.iter()) {
        let mut record = serde_json::from_slice(item).unwrap();
        change(&mut record);
        changed.push(
            if own == position { record.to_string().into() } else { item.to_vec() }.as_slice(),
        );
    }
    let bytes = hex::encode(changed.encode().unwrap());
    rks.sql(&format!("UPDATE cdr_blocks SET records = decode('{bytes}', 'hex') WHERE {piece}"));
}

/// The events that are stored with the records, as text to search.
pub fn events_text(rks: &Rks) -> String {
    let pieces = pieces(rks, "events", "true");
    pieces.iter().flat_map(|(_, items)| items.iter()).map(String::from_utf8_lossy).collect()
}

/// The first position and one decoded column of each piece that meets a condition.
fn pieces(rks: &Rks, column: &str, condition: &str) -> Vec<(i64, Items)> {
    let rows = rks.sql(&format!(
        "SELECT first_position, last_position - first_position + 1, encode({column}, 'hex') FROM cdr_blocks WHERE {condition}"
    ));
    let decode = |line: &str| {
        let [first, count, bytes] = line.split('|').collect::<Vec<_>>()[..] else {
            panic!("{line}")
        };
        let items = Items::decode(&hex::decode(bytes).unwrap(), count.parse().unwrap()).unwrap();
        (first.parse().unwrap(), items)
    };
    rows.lines().map(decode).collect()
}
