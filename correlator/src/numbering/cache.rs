//! Remembers recently read numbers. A call is read again whenever it gains an event, and so is its
//! other half, and libphonenumber would take most of that time.

use std::cell::RefCell;
use std::collections::HashMap;

use super::{Number, Plan, parse};

/// Two generations of this many numbers take about 30 MB, and cover the calls of a busy minute.
const GENERATION_LEN: usize = 57_000;

/// No attribute that holds a number is longer, unless it is damaged.
const MAX_REPORTED_LEN: usize = 24;

type Key = ([u8; MAX_REPORTED_LEN], usize, Option<Plan>);

#[derive(Default)]
struct Generations {
    new: HashMap<Key, Number>,
    old: HashMap<Key, Number>,
}

thread_local! {
    static NUMBERS: RefCell<Generations> = RefCell::default();
}

pub(super) fn get_or_read(reported: &str, plan: Option<Plan>) -> Number {
    let mut bytes = [0; MAX_REPORTED_LEN];
    let Some(start) = bytes.get_mut(..reported.len()) else {
        return parse::read(reported, None, plan);
    };
    start.copy_from_slice(reported.as_bytes());
    let key = (bytes, reported.len(), plan);
    NUMBERS.with_borrow_mut(|Generations { new, old }| {
        if new.len() >= GENERATION_LEN {
            std::mem::swap(new, old);
            new.clear();
        }
        let read = || old.remove(&key).unwrap_or_else(|| parse::read(reported, None, plan));
        new.entry(key).or_insert_with(read).clone()
    })
}
