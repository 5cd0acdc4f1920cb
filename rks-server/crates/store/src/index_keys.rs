//! Lets a search of the records use an index.
//!
//! The reported digits and the BCID are indexed, but the E.164 forms and `call_id` are not, which
//! keeps writes cheap. For a condition on an E.164 form or on a `call_id`, this module adds a
//! second condition that follows from the first and that an index can answer.

use std::collections::BTreeMap;

use config::Numbering;
use config::filter::{Filter, Operand};
use correlator::cdr::FieldType;
use correlator::numbering::{international_forms, national_forms};
use correlator::{Cdr, number_key};
use sqlx::{Postgres, QueryBuilder};

use crate::conditions::{self, push_any};
use crate::connection::primary::Store;
use crate::error::Result;
use crate::types::{Connection, Day};

/// A number range with more aliases than this has many calls, so a scan backwards by start time
/// fills a page sooner than the number indexes would.
const MAX_ALIASES: usize = 2000;

/// Indexed values. Every record that matches a filter has one of them.
pub(crate) enum IndexKeys {
    Digits { columns: Vec<&'static str>, whole: Vec<String>, starts: Vec<String> },
    CallId(Option<Vec<u8>>),
}

pub(crate) async fn for_filter(
    store: &Store,
    filter: &Filter,
    numbering: &Numbering,
) -> Result<Option<IndexKeys>> {
    let mut all = Vec::new();
    for (parameter, operand) in filter.conditions() {
        if let (FieldType::Bcid, Operand::Text(hex)) = (parameter.field_type(), operand) {
            return Ok(Some(IndexKeys::CallId(hex::decode(hex).ok())));
        }
        all.extend(conditions::number_query(parameter, operand, numbering).zip(Some(parameter)));
    }
    let Some((number, parameter)) = all.into_iter().min_by_key(|(number, _)| number.is_prefix)
    else {
        return Ok(None);
    };
    let mut whole: Vec<String> = Vec::new();
    if number.e164.is_some() {
        let mut query = QueryBuilder::new("SELECT digits FROM number_aliases WHERE false");
        push_any(&mut query, "e164", number.e164.as_slice(), number.is_prefix);
        query.push(" LIMIT ").push_bind(MAX_ALIASES as i64 + 1);
        whole = query.build_query_scalar().persistent(false).fetch_all(&store.pool).await?;
    }
    if whole.len() > MAX_ALIASES {
        return Ok(None);
    }
    let mut starts = [number.usual_digits(numbering), number.digits].concat();
    if !number.is_prefix {
        whole.append(&mut starts);
    }
    let columns = conditions::number_columns(parameter).collect();
    let is_narrowing = !starts.iter().any(String::is_empty);
    Ok(is_narrowing.then_some(IndexKeys::Digits { columns, whole, starts }))
}

impl IndexKeys {
    /// Adds ` OR ...` for each key.
    pub fn push(&self, query: &mut QueryBuilder<Postgres>) {
        match self {
            Self::Digits { columns, whole, starts } => {
                for column in columns {
                    push_any(query, column, whole, false);
                    push_any(query, column, starts, true);
                }
            }
            Self::CallId(bcid) => {
                query.push(" OR bcid = ANY(ARRAY(SELECT bcid FROM call_links WHERE related = ");
                query.push_bind(bcid.clone()).push(") || ").push_bind(bcid.clone()).push(")");
            }
        }
    }

    pub fn is_range(&self) -> bool {
        matches!(self, Self::Digits { starts, .. } if !starts.is_empty())
    }
}

/// Limits a search to the latest start time among the records that have one of these keys.
///
/// A search scans backwards in time until its page is full, which is slow if a number range was
/// once busy and is now quiet. The number indexes alone give the time at which to start the scan,
/// unless the range has very many calls.
pub(crate) fn push_latest_start(query: &mut QueryBuilder<Postgres>, all: &[IndexKeys]) {
    const MAX_ROWS: u32 = 100_000;
    query.push(format!(" AND start_time <= (SELECT CASE WHEN count(*) < {MAX_ROWS} THEN max(start_time) ELSE 'infinity' END"));
    query.push(" FROM (SELECT NULL::timestamptz AS start_time");
    for keys in all {
        let IndexKeys::Digits { columns, whole, starts } = keys else { continue };
        let ranges = starts.chunks(1).map(|start| (start, true)).chain([(&whole[..], false)]);
        for (texts, is_prefix) in ranges {
            for column in columns {
                query.push(" UNION ALL SELECT start_time FROM cdrs WHERE false");
                push_any(query, column, texts, is_prefix);
            }
        }
    }
    query.push(format!(" LIMIT {MAX_ROWS}) AS having_key)"));
}

/// Reported digits that a search could not derive from their E.164 form, each with the latest week
/// in which it occurred.
#[derive(Default)]
pub(crate) struct Aliases(BTreeMap<(String, String), Day>);

impl Aliases {
    pub fn add(&mut self, cdr: &Cdr, week: Day) {
        let numbers = [
            (&cdr.calling_number, &cdr.calling_e164),
            (&cdr.called_number, &cdr.called_e164),
            (&cdr.charge_number, &cdr.charge_e164),
        ];
        for (reported, e164) in numbers {
            let (Some(reported), Some(e164)) = (reported, e164) else { continue };
            let digits = number_key(reported);
            // With an Intl_Code, a number in national form belongs to another country.
            let may_be_foreign = cdr.intl_code.is_some() && cdr.called_e164.as_ref() == Some(e164);
            let national = national_forms(e164).filter(|_| !may_be_foreign);
            let is_usual = national
                .is_some_and(|(_, forms)| forms.iter().any(|form| *form == digits))
                || international_forms(e164).iter().any(|form| *form == digits);
            if !is_usual {
                let latest = self.0.entry((e164.clone(), digits.into_owned())).or_insert(week);
                *latest = week.max(*latest);
            }
        }
    }

    pub async fn write(self, connection: &mut Connection) -> Result<()> {
        if self.0.is_empty() {
            return Ok(());
        }
        let (pairs, weeks): (Vec<_>, Vec<_>) = self.0.into_iter().unzip();
        let (e164s, digits): (Vec<_>, Vec<_>) = pairs.into_iter().unzip();
        let query = sqlx::query(
            "INSERT INTO number_aliases SELECT * FROM unnest($1::text[], $2::text[], $3::date[])
             ON CONFLICT (e164, digits) DO UPDATE SET week = excluded.week
             WHERE number_aliases.week < excluded.week",
        );
        query.bind(e164s).bind(digits).bind(weeks).execute(connection).await?;
        Ok(())
    }
}
