//! Tests the open calls in memory against filters. The result is the same as that of the SQL
//! conditions on the table.

use std::cmp::Ordering;

use config::Numbering;
use config::filter::Filter;
use correlator::Time;
use correlator::cdr::{Comparison, Key};

use super::value::OpenValue;
use crate::conditions::{self, Condition, Value};
use crate::number_query::NumberQuery;
use crate::search_keys::KeyId;

/// Matches the listed calls that meet any of some filters.
pub(crate) struct Matcher {
    filters: Vec<Vec<Test>>,
    now: Time,
}

enum Test {
    /// Each pair is the key of a number's reported digits, and the key of its E.164 form.
    Number(Vec<(KeyId, KeyId)>, NumberQuery),
    Compare {
        key: KeyId,
        is_duration: bool,
        comparison: Comparison,
        value: Value,
    },
}

impl Matcher {
    pub fn new(filters: &[Filter], numbering: &Numbering) -> Self {
        let test = |condition| match condition {
            Condition::Number(columns, number) => {
                let keys =
                    |column: &&str| (KeyId::of(column), KeyId::of(&format!("{column}_e164")));
                Test::Number(columns.iter().map(keys).collect(), number)
            }
            Condition::Compare(column, comparison, value) => {
                let is_duration = column == "duration_ms";
                Test::Compare { key: KeyId::of(column), is_duration, comparison, value }
            }
        };
        let tests = |filter| conditions::of(filter, numbering).map(test).collect();
        Self { filters: filters.iter().map(tests).collect(), now: config::now() }
    }

    pub fn matches(&self, call: &OpenValue<'_>) -> bool {
        let passes = |test: &Test| match test {
            Test::Number(keys, number) => keys.iter().any(|(digits, e164)| {
                has_number(&call.keys.get(*digits), &call.keys.get(*e164), number)
            }),
            Test::Compare { key, is_duration, comparison, value } => {
                let so_far = call.waiting.talking_since.filter(|_| *is_duration);
                let so_far = so_far.map(|since| Key::Integer(self.now.ms_since(since)));
                compares(&so_far.unwrap_or_else(|| call.keys.get(*key)), *comparison, value)
            }
        };
        call.waiting.is_listed && self.filters.iter().any(|tests| tests.iter().all(passes))
    }
}

fn has_number(digits: &Key<'_>, e164: &Key<'_>, number: &NumberQuery) -> bool {
    let is_among = |key: &Key<'_>, texts: &[String], is_prefix: bool| {
        let Key::Text(own) = key else { return false };
        texts.iter().any(|text| if is_prefix { own.starts_with(text) } else { own == text })
    };
    is_among(digits, &number.digits, number.is_prefix)
        || is_among(e164, number.e164.as_slice(), number.is_prefix)
        || *e164 == Key::Null && is_among(digits, &number.fallback, false)
}

/// A null key meets no condition, as in SQL.
fn compares(key: &Key<'_>, comparison: Comparison, value: &Value) -> bool {
    let order = match (key, value) {
        (Key::Texts(all), Value::Element(one)) => return all.contains(one),
        (Key::Text(key), Value::Text(value)) => (**key).cmp(value),
        (Key::Bytes(key), Value::Bytes(value)) => (*key).cmp(value),
        (Key::Boolean(key), Value::Boolean(value)) => key.cmp(value),
        (Key::SmallInteger(key), Value::Integer(value)) => i64::from(*key).cmp(value),
        (Key::Integer(key), Value::Integer(value)) => key.cmp(value),
        (Key::Time(key), Value::Time(value)) => key.cmp(value),
        _ => return false,
    };
    match comparison {
        Comparison::AtLeast => order != Ordering::Less,
        Comparison::AtMost => order != Ordering::Greater,
        Comparison::Below => order == Ordering::Less,
        _ => order == Ordering::Equal,
    }
}
