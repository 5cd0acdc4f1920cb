//! Warns about a length of time such as `"1M"`, which means a minute but may be meant as a month.

use std::ops::Range;
use std::path::Path;

use anyhow::Result;
use correlator::toml_file::{self, Mistake};
use correlator::{Period, Rules};
use serde::de::DeserializeOwned;
use toml::de::{DeTable, DeValue};

use crate::text::{in_file, read_text};

/// Checks a valid configuration, whose format is `File`, and its rules file.
pub(super) fn warnings<File: DeserializeOwned>(
    path: &Path,
    text: &str,
    rules: Option<&Path>,
) -> Result<Vec<String>> {
    let mut all = in_text(path, text, |text| toml_file::parse::<File>(text).err())?;
    if let Some(path) = rules {
        all.extend(in_text(path, &read_text(path)?, |text| Rules::parse(text).err())?);
    }
    Ok(all)
}

fn in_text(path: &Path, text: &str, check: fn(&str) -> Option<Mistake>) -> Result<Vec<String>> {
    let mut found = Vec::new();
    let table = DeTable::parse(text)
        .map_err(|_| anyhow::anyhow!("{} changed while it was being read", path.display()))?;
    table.get_ref().values().for_each(|value| find(value, &mut found));
    found.sort_by_key(|(span, _)| span.start);
    // A name or a password can also look like "1M". To find out whether a key is a length of time,
    // replace its value with an invalid value and see what the parser says that it expected.
    found.retain(|(span, _)| {
        let changed = format!("{}'?'{}", &text[..span.start], &text[span.end..]);
        check(&changed).is_some_and(|mistake| mistake.message.contains("length of time"))
    });
    let warning = |(span, period): (Range<usize>, Period)| {
        let message = format!(
            "in {}, M means minutes and not months; write \"{period}\" for minutes, or \
             a number of days such as \"30d\"",
            &text[span.clone()]
        );
        in_file(path)(Mistake::at(text, span, message)).to_string()
    };
    Ok(found.into_iter().map(warning).collect())
}

fn find(value: &toml::Spanned<DeValue<'_>>, found: &mut Vec<(Range<usize>, Period)>) {
    match value.get_ref() {
        DeValue::Table(table) => table.values().for_each(|value| find(value, found)),
        DeValue::Array(array) => array.iter().for_each(|value| find(value, found)),
        // In ISO 8601's "PT1M", the T makes it clear that M means minutes.
        DeValue::String(text) if !text.contains(['P', 'p']) => {
            let has_unit = text.split(|c: char| !c.is_alphabetic()).any(|unit| unit == "M");
            found.extend(text.parse().ok().filter(|_| has_unit).map(|time| (value.span(), time)));
        }
        _ => {}
    }
}
