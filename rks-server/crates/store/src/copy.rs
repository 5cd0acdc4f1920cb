//! Builds rows in the binary format of COPY, which is the fastest way to load a table.

use correlator::Time;
use correlator::cdr::Key;

use crate::error::Result;
use crate::types::{At, Connection, Day};

const TEXT_OID: i32 = 25;

/// PostgreSQL receives a whole message before processing it, so rows are sent in parts of about
/// this size.
const PART_BYTES: usize = 64 << 10;

#[derive(Default)]
pub(crate) struct Rows {
    full: Vec<Vec<u8>>,
    bytes: Vec<u8>,
}

impl Rows {
    /// Starts a row, whose values must follow in the order of the table's columns.
    pub fn row(&mut self, columns: i16) -> &mut Self {
        if self.bytes.is_empty() {
            // The signature, no flags, and no header extension.
            self.bytes.extend(b"PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0");
        } else if self.bytes.len() >= PART_BYTES * 7 / 8 {
            self.full.push(std::mem::replace(&mut self.bytes, Vec::with_capacity(PART_BYTES)));
        }
        self.bytes.extend(columns.to_be_bytes());
        self
    }

    /// Adds a value whose bytes `write` appends.
    pub fn with(&mut self, write: impl FnOnce(&mut Vec<u8>)) -> &mut Self {
        let start = self.bytes.len();
        self.bytes.extend([0; 4]);
        write(&mut self.bytes);
        let length = (self.bytes.len() - start - 4) as i32;
        self.bytes[start..start + 4].copy_from_slice(&length.to_be_bytes());
        self
    }

    pub fn bytes(&mut self, value: Option<impl AsRef<[u8]>>) -> &mut Self {
        match value {
            Some(value) => self.with(|out| out.extend_from_slice(value.as_ref())),
            None => {
                self.bytes.extend((-1i32).to_be_bytes());
                self
            }
        }
    }

    pub fn bigint(&mut self, value: Option<i64>) -> &mut Self {
        self.bytes(value.map(i64::to_be_bytes))
    }

    pub fn integer(&mut self, value: Option<i32>) -> &mut Self {
        self.bytes(value.map(i32::to_be_bytes))
    }

    pub fn boolean(&mut self, value: Option<bool>) -> &mut Self {
        self.bytes(value.map(|value| [u8::from(value)]))
    }

    pub fn time(&mut self, value: Option<Time>) -> &mut Self {
        self.bigint(value.map(|time| At(time).microseconds()))
    }

    pub fn day(&mut self, day: Day) -> &mut Self {
        self.integer(Some(day.0))
    }

    pub fn key(&mut self, key: &Key<'_>) -> &mut Self {
        match key {
            Key::Null => self.bigint(None),
            Key::Text(text) => self.bytes(Some(&**text)),
            Key::Texts(texts) => self.texts(texts.iter()),
            Key::Bytes(bytes) => self.bytes(Some(bytes)),
            Key::Boolean(yes) => self.boolean(Some(*yes)),
            Key::SmallInteger(number) => self.integer(Some(*number)),
            Key::Integer(number) => self.bigint(Some(*number)),
            Key::Time(time) => self.time(Some(*time)),
        }
    }

    fn texts(&mut self, values: impl ExactSizeIterator<Item = impl AsRef<str>>) -> &mut Self {
        self.with(|out| {
            // One dimension, no nulls, the type, the length, and the first index.
            out.extend(
                [1, 0, TEXT_OID, values.len() as i32, 1].into_iter().flat_map(i32::to_be_bytes),
            );
            for value in values {
                out.extend((value.as_ref().len() as i32).to_be_bytes());
                out.extend(value.as_ref().bytes());
            }
        })
    }

    /// Sends the rows, if there are any, to `COPY ... FROM STDIN (FORMAT binary)`.
    pub async fn send(mut self, connection: &mut Connection, statement: &str) -> Result<()> {
        if self.bytes.is_empty() {
            return Ok(());
        }
        self.bytes.extend((-1i16).to_be_bytes());
        let mut copy = connection.copy_in_raw(statement).await?;
        for part in self.full.into_iter().chain([self.bytes]) {
            copy.send(part).await?;
        }
        copy.finish().await?;
        Ok(())
    }
}
