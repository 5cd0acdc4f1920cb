//! A [`Filter`] in SQL. Both call tables have the columns that it names.

use std::net::IpAddr;

use correlator::cdr::{Direction, Status};
use correlator::number_key;
use em_codec::ElementId;
use sqlx::{Postgres, QueryBuilder};

use super::calls::trunk_key;
use super::types::At;
use crate::filter::Filter;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Table {
    Cdrs,
    OpenCalls,
}

/// Adds ` AND ...` for each condition.
pub(super) fn push(query: &mut QueryBuilder<Postgres>, filter: &Filter, table: Table) {
    macro_rules! require {
        ($($sql:expr => $value:expr,)*) => {$(
            if let Some(value) = $value {
                query.push(" AND ").push($sql).push_bind(value);
            }
        )*};
    }
    for (column, exact, prefix) in numbers(filter) {
        require! {
            format!("{column} = ") => exact.as_deref().map(key),
            format!("{column} >= ") => prefix.as_deref().map(key),
            format!("{column} < ") => prefix.as_deref().map(above),
        }
    }
    let duration = match table {
        Table::Cdrs => "duration_ms",
        Table::OpenCalls => {
            "coalesce(extract(epoch FROM now() - talking_since) * 1000, duration_ms)"
        }
    };
    let element =
        |id: &String| id.parse().map_or(id.clone(), |id| ElementId::as_typed(id).to_string());
    let subscriber =
        |text: &String| text.parse().map_or(text.clone(), |address: IpAddr| address.to_string());
    require! {
        "start_time >= " => filter.from.map(At),
        "start_time < " => filter.to.map(At),
        "status = " => filter.status.map(Status::as_str),
        "kind = " => filter.kind.as_deref(),
        "category = " => filter.category.as_deref(),
        "direction = " => filter.direction.map(Direction::as_str),
        "billable = " => filter.billable,
        "answered = " => filter.answered,
        format!("{duration} >= ") => filter.min_duration_ms,
        format!("{duration} <= ") => filter.max_duration_ms,
        "cause = " => filter.cause,
        "trunk_group = " => filter.trunk_group.as_deref().map(trunk_key),
        "elements @> " => filter.element_id.as_ref().map(|id| vec![element(id)]),
        "icid = " => filter.icid.as_deref(),
        "subscriber = " => filter.subscriber.as_ref().map(subscriber),
        "reservation_priority = " => filter.reservation_priority.map(i64::from),
        "reservation_priority >= " => filter.min_reservation_priority.map(i64::from),
        "priority >= " => filter.min_priority.map(i32::from),
    }
}

/// If each filter has a prefix, adds that no record is later than the last that has one of them.
///
/// A search walks back in time until its page is full, which takes long if the range was busy once
/// and is quiet now. The numbers' indexes alone say where to start, unless the range is very busy.
pub(super) fn push_latest_start(query: &mut QueryBuilder<Postgres>, filters: &[Filter]) {
    const MOST: u32 = 100_000;
    let prefix_of = |filter| {
        numbers(filter).into_iter().find_map(|(column, _, prefix)| Some((column, prefix.as_ref()?)))
    };
    let Some(prefixes) = filters.iter().map(prefix_of).collect::<Option<Vec<_>>>() else { return };
    query.push(format!(" AND start_time <= (SELECT CASE WHEN count(*) < {MOST} THEN max(start_time) ELSE 'infinity' END"));
    query.push(" FROM (SELECT NULL::timestamptz AS start_time");
    for (column, prefix) in prefixes {
        query
            .push(format!(" UNION ALL SELECT start_time FROM cdrs WHERE {column} >= "))
            .push_bind(key(prefix));
        query.push(format!(" AND {column} < ")).push_bind(above(prefix));
    }
    query.push(format!(" LIMIT {MOST}) AS having_prefix)"));
}

/// Each column of numbers, with the whole number and the prefix that it must have.
fn numbers(filter: &Filter) -> [(&'static str, &Option<String>, &Option<String>); 3] {
    [
        ("calling", &filter.calling_number, &filter.calling_prefix),
        ("called", &filter.called_number, &filter.called_prefix),
        ("charge", &filter.charge_number, &filter.charge_prefix),
    ]
}

fn key(number: &str) -> String {
    number_key(number).into_owned()
}

fn above(prefix: &str) -> String {
    format!("{}{}", key(prefix), char::MAX)
}
