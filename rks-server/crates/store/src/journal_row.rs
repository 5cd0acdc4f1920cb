//! One row of the journal, whether it was read from `journal` or from a block.

use correlator::Time;
use sha2::{Digest, Sha256};

#[derive(Clone, Debug, PartialEq)]
pub struct JournalRow {
    number: i64,
    stored_at: Time,
    body: Vec<u8>,
}

impl JournalRow {
    pub fn new(number: i64, stored_at: Time, body: Vec<u8>) -> Self {
        Self { number, stored_at, body }
    }

    pub fn number(&self) -> i64 {
        self.number
    }

    pub fn stored_at(&self) -> Time {
        self.stored_at
    }

    pub fn body(&self) -> &[u8] {
        &self.body
    }

    /// A hash that distinguishes this row from a row that got the same stream and number after a
    /// restore.
    pub fn sha256(&self) -> String {
        let stored_at = self.stored_at.unix_ms().to_be_bytes();
        hex::encode(Sha256::new().chain_update(stored_at).chain_update(&self.body).finalize())
    }
}
