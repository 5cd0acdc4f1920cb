//! The keys of every advisory lock that `rks` takes.
//!
//! Instances of different releases share a database during an upgrade, so a key never changes.
//! 4491 is the enterprise number of CableLabs. Two locks are not taken through this list:
//!
//! - `add_partition`, a function of the schema, takes (4491, 2).
//! - A journal writer holds the single key `-stream` for as long as it can append to that stream.

/// A lock's keys as SQL text, for `concat!`.
macro_rules! lock_key {
    // Held by the one instance that correlates.
    (leader) => {
        "4491, 1"
    };
    // Held by the one instance, or `rks archive`, that archives and purges.
    (retention) => {
        "4491, 3"
    };
    // Shared by the transactions of the correlator and of the backfill, so that a waiting instance
    // can find one that has frozen.
    (correlator_transaction) => {
        "4491, 4"
    };
    // Held while the journal's events are counted.
    (journal_count) => {
        "4491, 5"
    };
    // Held by the one instance that packs the journal.
    (journal_packing) => {
        "4491, 7"
    };
    // A first key, held exclusively. The second is the hash of an export profile's name.
    (export_profiles) => {
        "4492"
    };
    // A first key, held shared. The second is the number of an application manager's run.
    (pam_runs) => {
        "4492"
    };
}
pub(crate) use lock_key;
