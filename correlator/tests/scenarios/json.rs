//! Compares a JSON value with a subset of its fields.

use serde_json::Value;

/// `actual` without the fields that `expected` leaves out.
pub fn narrowed(actual: &Value, expected: &Value) -> Value {
    match (actual, expected) {
        (Value::Object(actual), Value::Object(expected)) => {
            let field = |(name, wanted): (&String, _)| {
                Some((name.clone(), narrowed(actual.get(name)?, wanted)))
            };
            Value::Object(expected.iter().filter_map(field).collect())
        }
        (Value::Array(actual), Value::Array(expected)) if actual.len() == expected.len() => actual
            .iter()
            .zip(expected)
            .map(|(actual, expected)| narrowed(actual, expected))
            .collect(),
        _ => actual.clone(),
    }
}
