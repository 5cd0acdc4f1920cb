//! Translates a [`Filter`] into SQL conditions, which work on both `cdrs` and `open_calls`.

use std::net::IpAddr;

use config::Numbering;
use config::filter::{Filter, Operand, Parameter};
use correlator::cdr::{Comparison, FIELDS, Field, FieldType, Key, Role};
use em_codec::ElementId;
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

/// Adds ` AND ...` for each condition.
pub(crate) fn push(
    query: &mut QueryBuilder<Postgres>,
    filter: &Filter,
    table: Table,
    numbering: &Numbering,
) {
    for (parameter, operand) in filter.conditions() {
        match (number_query(parameter, operand, numbering), parameter.field) {
            (Some(number), _) => {
                query.push(" AND (false");
                number_columns(parameter).for_each(|column| push_number(query, column, &number));
                query.push(")");
            }
            (None, Some(field)) => push_comparison(query, field, parameter, operand, table),
            (None, None) => {}
        }
    }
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
pub(crate) fn number_columns(parameter: &Parameter) -> impl Iterator<Item = &'static str> {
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
    field: &Field,
    parameter: &Parameter,
    operand: &Operand,
    table: Table,
) {
    let column = match field.search.as_ref().map_or(field.name, |search| search.column) {
        "duration_ms" if table == Table::OpenCalls => {
            "coalesce(extract(epoch FROM now() - talking_since) * 1000, duration_ms)"
        }
        "is_primary" => is_primary!(),
        column => column,
    };
    let operator = match parameter.comparison {
        Comparison::AtLeast => ">=",
        Comparison::AtMost => "<=",
        Comparison::Below => "<",
        _ if field.field_type == FieldType::Elements => "@>",
        _ => "=",
    };
    query.push(format!(" AND {column} {operator} "));
    match (operand, field.field_type) {
        (Operand::Boolean(yes), _) => query.push_bind(*yes),
        (Operand::Integer(number), _) => query.push_bind(*number),
        (Operand::Time(time), _) => query.push_bind(At(*time)),
        (Operand::Text(hex), FieldType::Bcid) => query.push_bind(hex::decode(hex).ok()),
        (Operand::Text(number), FieldType::TrunkGroup) => {
            query.push_bind(Key::of_trunk_group(number))
        }
        (Operand::Text(id), FieldType::Elements) => query.push_bind(vec![
            id.parse().map_or(id.clone(), |id| ElementId::as_typed(id).to_string()),
        ]),
        (Operand::Text(text), FieldType::Subscriber) => query
            .push_bind(text.parse().map_or(text.clone(), |address: IpAddr| address.to_string())),
        (Operand::Text(text), _) => query.push_bind(text),
    };
}
