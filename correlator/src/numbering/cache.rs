//! A bounded cache of parsed numbers, which all threads share.
//!
//! A call and its other half are read again whenever the call gains an event, and without the cache
//! libphonenumber would take most of that time.

use std::collections::HashMap;
use std::hash::{Hash, Hasher};
use std::sync::{Arc, LazyLock, Mutex, PoisonError};

use super::number::Number;
use super::plan::Plan;

/// Each shard has its own lock, so that threads seldom wait for each other.
const SHARD_COUNT: usize = 64;

/// A shard holds two generations of this many numbers. A generation of all shards has about 57,000
/// numbers, which cover the calls of a busy minute. The whole cache takes about 20 MB.
const GENERATION_LEN: usize = 890;

/// Longer texts are not cached. Only a malformed attribute holds a longer number or code.
const MAX_TEXT_LEN: usize = 29;

static SHARDS: LazyLock<[Mutex<Generations>; SHARD_COUNT]> =
    LazyLock::new(|| std::array::from_fn(|_| Mutex::default()));

#[derive(Default)]
struct Generations {
    new: HashMap<Key, Arc<Number>>,
    old: HashMap<Key, Arc<Number>>,
}

/// The arguments of [`Number::read`].
#[derive(PartialEq, Eq)]
pub(super) struct Key {
    /// The reported number, and then the Intl_Code.
    text: [u8; MAX_TEXT_LEN],
    reported_len: u8,
    intl_code_len: Option<u8>,
    plan: Option<Plan>,
}

impl Key {
    /// Returns `None` if the texts are too long to be cached.
    pub fn new(reported: &str, intl_code: Option<&str>, plan: Option<Plan>) -> Option<Self> {
        let (mut text, code) = ([0; MAX_TEXT_LEN], intl_code.unwrap_or_default());
        let (start, rest) = text.split_at_mut_checked(reported.len())?;
        start.copy_from_slice(reported.as_bytes());
        rest.get_mut(..code.len())?.copy_from_slice(code.as_bytes());
        let intl_code_len = intl_code.map(|code| code.len() as u8);
        Some(Self { text, reported_len: reported.len() as u8, intl_code_len, plan })
    }

    fn reported(&self) -> &[u8] {
        &self.text[..self.reported_len.into()]
    }

    fn shard(&self) -> usize {
        let mix = |sum: usize, byte: &u8| sum.wrapping_mul(11).wrapping_add((*byte).into());
        self.reported().iter().fold(0, mix) % SHARD_COUNT
    }
}

/// A server has few plans, so the text alone spreads the keys.
impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write(&self.text);
    }
}

/// Returns the cached number, or else caches the result of `parse`.
pub(super) fn get_or_parse(key: Key, parse: impl FnOnce() -> Number) -> Arc<Number> {
    // A panic in `parse` leaves both generations valid.
    let mut shard = SHARDS[key.shard()].lock().unwrap_or_else(PoisonError::into_inner);
    let Generations { new, old } = &mut *shard;
    if new.len() >= GENERATION_LEN {
        std::mem::swap(new, old);
        new.clear();
    }
    let read = |key: &Key| old.remove(key).unwrap_or_else(|| Arc::new(parse()));
    Arc::clone(new.entry(key).or_insert_with_key(read))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arguments_that_join_to_the_same_text_have_different_keys() {
        let plan = Some(Plan::new("US".parse().unwrap()));
        let keys = [
            Key::new("20794644", None, None),
            Key::new("20794644", None, plan),
            Key::new("20794644", Some(""), None),
            Key::new("20794644\0", None, None),
            Key::new("207946", Some("44"), None),
            Key::new("2079464", Some("4"), None),
        ];
        for key in &keys {
            assert_eq!(keys.iter().filter(|other| *other == key).count(), 1);
        }
        assert!(Key::new(&"1".repeat(MAX_TEXT_LEN), Some("1"), None).is_none());
    }
}
