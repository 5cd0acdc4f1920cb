use std::borrow::Cow;

/// A telephone number as it is compared: without the marks that people and elements add.
pub fn number_key(number: &str) -> Cow<'_, str> {
    const MARKS: [char; 6] = ['+', ' ', '-', '(', ')', '.'];
    if number.contains(MARKS) { number.replace(MARKS, "").into() } else { number.into() }
}
