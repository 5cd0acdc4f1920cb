use std::cmp::Reverse;

use serde_json::Value;

/// Hides the ends of all telephone numbers, and of their copies in free text.
pub(super) fn mask_numbers(record: &mut Value, digits: usize) {
    let mut hidden: Vec<(String, String)> = Vec::new();
    each_text(record, "", &mut |path, text| {
        if path.ends_with("_number") || path.ends_with("_numbers") || path == "queries.number" {
            let kept = text.chars().count().saturating_sub(digits);
            let masked: String =
                text.chars().enumerate().map(|(i, c)| if i < kept { c } else { 'X' }).collect();
            hidden.push((std::mem::replace(text, masked.clone()), masked));
        }
    });
    hidden.retain(|(number, _)| !number.is_empty());
    // A short number that was hidden first would keep a longer one that holds it from being found.
    hidden.sort_by_key(|(number, _)| Reverse(number.len()));
    each_text(record, "", &mut |path, text| {
        if path == "warnings.detail" || path == "subscriber" || path.starts_with("extra.") {
            hidden.iter().for_each(|(number, masked)| *text = text.replace(number, masked));
        }
    });
}

fn each_text(value: &mut Value, path: &str, visit: &mut impl FnMut(&str, &mut String)) {
    match value {
        Value::String(text) => visit(path, text),
        Value::Array(items) => items.iter_mut().for_each(|item| each_text(item, path, visit)),
        Value::Object(fields) => fields.iter_mut().for_each(|(name, value)| match path {
            "" => each_text(value, name, visit),
            _ => each_text(value, &format!("{path}.{name}"), visit),
        }),
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_mask_reaches_every_copy_of_a_number() {
        let record = |number: &str| {
            json!({
                "called_number": number,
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
    fn a_number_that_holds_another_is_hidden_too() {
        let mut record = json!({
            "called_number": "0",
            "charge_number": "2015550123",
            "extra": {"payer": "2015550123"},
        });
        mask_numbers(&mut record, 4);
        assert_eq!(record["extra"]["payer"], "2X1555XXXX");
    }
}
