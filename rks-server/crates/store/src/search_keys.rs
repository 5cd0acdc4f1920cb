//! The search keys of a record: their columns, and the encoding that an open call keeps in memory.
//!
//! The encoding has each key that is not null as the index of its field, a byte for its type, and
//! its value. Fields are only ever added at the end, so an index keeps its meaning.

use std::sync::LazyLock;

use correlator::Time;
use correlator::cdr::{FIELDS, Key, Search};
use em_codec::Reader;

use crate::framing::{put_bytes, take_bytes};

/// The searchable fields, each of which has a column in `cdr_rows` and in `open_calls`.
pub(crate) static SEARCHES: LazyLock<Vec<&Search>> =
    LazyLock::new(|| indexed().map(|(_, search)| search).collect());

/// The columns of [`SEARCHES`], as SQL.
pub(crate) static COLUMNS: LazyLock<String> =
    LazyLock::new(|| Vec::from_iter(SEARCHES.iter().map(|search| search.column)).join(", "));

const TEXT: u8 = 0;
const TEXTS: u8 = 1;
const BYTES: u8 = 2;
const BOOLEAN: u8 = 3;
const SMALL_INTEGER: u8 = 4;
const INTEGER: u8 = 5;
const TIME: u8 = 6;

/// Identifies a key in the encoding.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct KeyId(u8);

impl KeyId {
    /// A column that no field has gets an ID whose key is always null.
    pub fn of(column: &str) -> Self {
        indexed().find(|(_, search)| search.column == column).map_or(Self(u8::MAX), |(id, _)| id)
    }
}

fn indexed() -> impl Iterator<Item = (KeyId, &'static Search)> {
    (0..).zip(FIELDS).filter_map(|(index, field)| Some((KeyId(index), field.search.as_ref()?)))
}

pub(crate) fn encode<'a>(key_of: impl Fn(&Search) -> Key<'a>, out: &mut Vec<u8>) {
    for (KeyId(id), search) in indexed() {
        let mut put = |kind, bytes: &[u8]| {
            out.extend([id, kind]);
            put_bytes(bytes, out);
        };
        match key_of(search) {
            Key::Null => {}
            Key::Text(text) => put(TEXT, text.as_bytes()),
            Key::Texts(texts) => put(TEXTS, texts.join("\t").as_bytes()),
            Key::Bytes(bytes) => put(BYTES, bytes),
            Key::Boolean(yes) => put(BOOLEAN, &[yes.into()]),
            Key::SmallInteger(number) => put(SMALL_INTEGER, &number.to_be_bytes()),
            Key::Integer(number) => put(INTEGER, &number.to_be_bytes()),
            Key::Time(time) => put(TIME, &time.unix_ms().to_be_bytes()),
        }
    }
}

/// Encoded keys.
#[derive(Clone, Copy)]
pub(crate) struct Keys<'a>(pub &'a [u8]);

impl<'a> Keys<'a> {
    pub fn get(self, wanted: KeyId) -> Key<'a> {
        let found = self.fields().find(|(id, ..)| *id == wanted);
        found.and_then(|(_, kind, bytes)| decode(kind, bytes)).unwrap_or(Key::Null)
    }

    /// Every key, in the order of [`SEARCHES`].
    pub fn all(self) -> impl Iterator<Item = Key<'a>> {
        let mut fields = self.fields().peekable();
        indexed().map(move |(wanted, _)| {
            let found = fields.next_if(|(id, ..)| *id == wanted);
            found.and_then(|(_, kind, bytes)| decode(kind, bytes)).unwrap_or(Key::Null)
        })
    }

    fn fields(self) -> impl Iterator<Item = (KeyId, u8, &'a [u8])> {
        let mut reader = Reader::new(self.0);
        std::iter::from_fn(move || {
            Some((KeyId(reader.u8()?), reader.u8()?, take_bytes(&mut reader)?))
        })
    }
}

fn decode(kind: u8, bytes: &[u8]) -> Option<Key<'_>> {
    let text = || str::from_utf8(bytes).ok();
    let integer = || bytes.try_into().ok().map(i64::from_be_bytes);
    Some(match kind {
        TEXT => Key::Text(text()?.into()),
        TEXTS => Key::Texts(text()?.split('\t').map(str::to_owned).collect()),
        BYTES => Key::Bytes(bytes),
        BOOLEAN => Key::Boolean(bytes == [1]),
        SMALL_INTEGER => Key::SmallInteger(i32::from_be_bytes(bytes.try_into().ok()?)),
        INTEGER => Key::Integer(integer()?),
        TIME => Key::Time(Time::from_unix_ms(integer()?)),
        _ => return None,
    })
}
