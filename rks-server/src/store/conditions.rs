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
    let numbers = [
        ("calling", &filter.calling_number, &filter.calling_prefix),
        ("called", &filter.called_number, &filter.called_prefix),
        ("charge", &filter.charge_number, &filter.charge_prefix),
    ];
    for (column, exact, prefix) in numbers {
        let key = |number: &String| number_key(number).into_owned();
        let above = |prefix| format!("{}{}", key(prefix), char::MAX);
        require! {
            format!("{column} = ") => exact.as_ref().map(key),
            format!("{column} >= ") => prefix.as_ref().map(key),
            format!("{column} < ") => prefix.as_ref().map(above),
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
