//! Hides the last digits of a record's telephone numbers, including their copies in free text.

use std::cmp::Reverse;

use correlator::Cdr;
use correlator::cdr::{FIELDS, Field, FieldType};
use serde_json::Value;

pub(crate) struct Mask {
    digits: usize,
    /// The record's numbers, longest first. If a short number were masked first, a longer number
    /// that contains it would no longer be found.
    numbers: Vec<String>,
}

impl Mask {
    pub fn new(record: &Cdr, digits: usize) -> Self {
        Self::of_values(FIELDS.iter().map(|field| (field, field.value(record))), digits)
    }

    fn of_values<'a>(values: impl Iterator<Item = (&'a Field, Value)>, digits: usize) -> Self {
        let mut numbers = Vec::new();
        for (field, mut value) in values {
            each_text(&mut value, field.name, &mut |path, text| {
                numbers.extend((is_number(field, path) && !text.is_empty()).then(|| text.clone()));
            });
        }
        numbers.sort_by_key(|number| Reverse(number.len()));
        Self { digits, numbers }
    }

    pub fn apply(&self, field: &Field, value: &mut Value) {
        each_text(value, field.name, &mut |path, text| {
            if is_number(field, path) {
                *text = self.hide(text);
            } else if ["warnings.detail", "subscriber"].contains(&path) || field.name == "extra" {
                self.numbers
                    .iter()
                    .for_each(|number| *text = text.replace(number, &self.hide(number)));
            }
        });
    }

    fn hide(&self, number: &str) -> String {
        let kept = number.chars().count().saturating_sub(self.digits);
        number.chars().enumerate().map(|(index, c)| if index < kept { c } else { 'X' }).collect()
    }
}

fn is_number(field: &Field, path: &str) -> bool {
    matches!(field.field_type, FieldType::Telephone | FieldType::E164)
        || path.ends_with("_number")
        || path.ends_with("_numbers")
        || path == "queries.number"
}

fn each_text(value: &mut Value, path: &str, visit: &mut impl FnMut(&str, &mut String)) {
    match value {
        Value::String(text) => visit(path, text),
        Value::Array(items) => items.iter_mut().for_each(|item| each_text(item, path, visit)),
        Value::Object(fields) => fields
            .iter_mut()
            .for_each(|(name, value)| each_text(value, &format!("{path}.{name}"), visit)),
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn mask_numbers(record: &mut Value, digits: usize) {
        let (fields, field) = (record.as_object_mut().unwrap(), |name| Field::named(name).unwrap());
        let values = fields.iter().map(|(name, value)| (field(name), value.clone()));
        let mask = Mask::of_values(values, digits);
        fields.iter_mut().for_each(|(name, value)| mask.apply(Field::named(name).unwrap(), value));
    }

    #[test]
    fn a_mask_reaches_every_copy_of_a_number() {
        let record = |number: &str| {
            json!({
                "called_number": number,
                "called_e164": number,
                "trunk_group": {"number": "1001"},
                "queries": [{"number": number, "returned_numbers": [number]}],
                "warnings": [{"detail": format!("it was {number}")}],
                "extra": {"dialled": number},
            })
        };
        let mut masked = record("+15550100");
        mask_numbers(&mut masked, 4);
        assert_eq!(masked, record("+1555XXXX"));
    }

    #[test]
    fn a_number_that_contains_another_is_hidden_too() {
        let mut record = json!({
            "called_number": "0",
            "charge_number": "2015550123",
            "extra": {"payer": "2015550123"},
        });
        mask_numbers(&mut record, 4);
        assert_eq!(record["extra"]["payer"], "2X1555XXXX");
    }
}
