//! Translates a [`Filter`] into conditions on search keys, and those into SQL for the records and for
//! the table `open_calls`.

use std::net::IpAddr;

use config::Numbering;
use config::filter::{Filter, Operand, Parameter};
use correlator::Time;
use correlator::cdr::{Comparison, FIELDS, Field, FieldType, Key, Role};
use em_codec::{Bcid, ElementId};
use sqlx::{Postgres, QueryBuilder};

use crate::number_query::NumberQuery;
use crate::types::At;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Table {
    Cdrs,
    OpenCalls,
}

/// SQL for whether a record is its call's primary CDR. Until the backfill has set `is_primary`, a
/// record of format 1 is primary unless it is a terminating half. A call of the 2001 edition, whose
/// BCID has 16 bytes, has no halves.
macro_rules! is_primary {
    () => {
        "coalesce(is_primary, direction IS DISTINCT FROM 'terminating' OR length(bcid) = 16)"
    };
}
pub(crate) use is_primary;

/// One condition of a filter.
pub(crate) enum Condition {
    /// Any of these columns of reported digits, or its `_e164` column, has the number.
    Number(Vec<&'static str>, NumberQuery),
    Compare(&'static str, Comparison, Value),
}

/// A filter's value, in the form that the search key has.
pub(crate) enum Value {
    Text(String),
    /// One of a list of elements.
    Element(String),
    Bytes(Vec<u8>),
    Boolean(bool),
    Integer(i64),
    Time(Time),
}

pub(crate) fn of(filter: &Filter, numbering: &Numbering) -> impl Iterator<Item = Condition> {
    filter.conditions().filter_map(|(parameter, operand)| {
        if let Some(number) = number_query(parameter, operand, numbering) {
            return Some(Condition::Number(number_columns(parameter).collect(), number));
        }
        let column = parameter.field?.search.as_ref()?.column;
        let value = value_of(operand, parameter.field_type());
        Some(Condition::Compare(column, parameter.comparison, value))
    })
}

/// Adds ` AND ...` for each condition.
pub(crate) fn push(
    query: &mut QueryBuilder<Postgres>,
    filter: &Filter,
    table: Table,
    numbering: &Numbering,
) {
    for condition in of(filter, numbering) {
        match condition {
            Condition::Number(columns, number) => {
                query.push(" AND (false");
                columns.iter().for_each(|column| push_number(query, column, &number));
                query.push(")");
            }
            Condition::Compare(column, comparison, value) => {
                push_comparison(query, column, comparison, value, table);
            }
        }
    }
}

/// Ends a query with the newest `limit` calls that sort before a start time and a BCID.
pub(crate) fn push_page(
    query: &mut QueryBuilder<Postgres>,
    before: Option<(Time, Bcid)>,
    limit: usize,
) {
    if let Some((time, bcid)) = before {
        query.push(" AND start_time <= ").push_bind(At(time));
        query.push(" AND (start_time < ").push_bind(At(time));
        query.push(" OR bcid < ").push_bind(bcid.as_bytes()).push(")");
    }
    query.push(" ORDER BY start_time DESC, bcid DESC LIMIT ").push_bind(limit as i64);
}

/// Returns the number that a condition searches for, if the condition is on a telephone number.
pub(crate) fn number_query(
    parameter: &Parameter,
    operand: &Operand,
    numbering: &Numbering,
) -> Option<NumberQuery> {
    let (FieldType::Telephone, Operand::Text(typed)) = (parameter.field_type(), operand) else {
        return None;
    };
    Some(match parameter.field {
        None => NumberQuery::any_form(typed, numbering),
        Some(_) => {
            NumberQuery::exact(typed, parameter.comparison == Comparison::StartsWith, numbering)
        }
    })
}

/// The columns of reported digits to which a condition applies. Each has a matching `_e164` column.
fn number_columns(parameter: &Parameter) -> impl Iterator<Item = &'static str> {
    let is_searched = |field: &&Field| {
        field.field_type == FieldType::Telephone
            && parameter.field.is_none_or(|own| own.name == field.name)
    };
    FIELDS.iter().filter(is_searched).filter_map(|field| Some(field.search.as_ref()?.column))
}

/// Whether the backfill may change the key of this field. This is true of every field that was
/// added after format 1.
pub(crate) fn is_backfilled(field: &Field) -> bool {
    field.since > 1 || field.role == Role::Route
}

/// Adds ` OR ...` to match a column that equals one of `texts` or, with `is_prefix`, starts with
/// one.
pub(crate) fn push_any(
    query: &mut QueryBuilder<Postgres>,
    column: &str,
    texts: &[String],
    is_prefix: bool,
) {
    if !is_prefix && !texts.is_empty() {
        query.push(format!(" OR {column} = ANY(")).push_bind(texts.to_vec()).push(")");
    }
    for start in texts.iter().filter(|_| is_prefix) {
        query.push(format!(" OR {column} >= ")).push_bind(start.clone());
        query.push(format!(" AND {column} < ")).push_bind(format!("{start}{}", char::MAX));
    }
}

fn push_number(query: &mut QueryBuilder<Postgres>, column: &str, number: &NumberQuery) {
    push_any(query, column, &number.digits, number.is_prefix);
    push_any(query, &format!("{column}_e164"), number.e164.as_slice(), number.is_prefix);
    if !number.fallback.is_empty() {
        push_any(query, column, &number.fallback, false);
        query.push(format!(" AND {column}_e164 IS NULL"));
    }
}

fn push_comparison(
    query: &mut QueryBuilder<Postgres>,
    column: &str,
    comparison: Comparison,
    value: Value,
    table: Table,
) {
    let column = match column {
        "duration_ms" if table == Table::OpenCalls => {
            "coalesce(extract(epoch FROM now() - talking_since) * 1000, duration_ms)"
        }
        "is_primary" => is_primary!(),
        column => column,
    };
    let operator = match comparison {
        Comparison::AtLeast => ">=",
        Comparison::AtMost => "<=",
        Comparison::Below => "<",
        _ if matches!(value, Value::Element(_)) => "@>",
        _ => "=",
    };
    query.push(format!(" AND {column} {operator} "));
    match value {
        Value::Text(text) => query.push_bind(text),
        Value::Element(id) => query.push_bind(vec![id]),
        Value::Bytes(bytes) => query.push_bind(bytes),
        Value::Boolean(yes) => query.push_bind(yes),
        Value::Integer(number) => query.push_bind(number),
        Value::Time(time) => query.push_bind(At(time)),
    };
}

fn value_of(operand: &Operand, field_type: FieldType) -> Value {
    match (operand, field_type) {
        (Operand::Boolean(yes), _) => Value::Boolean(*yes),
        (Operand::Integer(number), _) => Value::Integer(*number),
        (Operand::Time(time), _) => Value::Time(*time),
        (Operand::Text(hex), FieldType::Bcid) => Value::Bytes(hex::decode(hex).unwrap_or_default()),
        (Operand::Text(number), FieldType::TrunkGroup) => {
            Value::Text(Key::of_trunk_group(number).to_owned())
        }
        (Operand::Text(id), FieldType::Elements) => {
            Value::Element(id.parse().map_or(id.clone(), |id| ElementId::as_typed(id).to_string()))
        }
        (Operand::Text(text), FieldType::Subscriber) => {
            Value::Text(text.parse().map_or(text.clone(), |address: IpAddr| address.to_string()))
        }
        (Operand::Text(text), _) => Value::Text(text.clone()),
    }
}
