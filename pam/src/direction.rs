//! Upstream and downstream, and values that differ between the two.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// The direction in which packets travel on the cable network.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, ToSchema,
)]
#[serde(rename_all = "snake_case")]
#[schema(as = GateDirection)]
pub enum Direction {
    /// From the subscriber. Rx calls this direction uplink, and a filter calls it `in`.
    Upstream,
    /// To the subscriber. Rx calls this direction downlink, and a filter calls it `out`.
    Downstream,
}

impl Direction {
    /// Upstream, then downstream.
    pub const BOTH: [Self; 2] = [Self::Upstream, Self::Downstream];

    /// `upstream` or `downstream`.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Upstream => "upstream",
            Self::Downstream => "downstream",
        }
    }
}

/// One value for each direction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct EachWay<T> {
    /// Upstream.
    pub up: T,
    /// Downstream.
    pub down: T,
}

impl<T> EachWay<T> {
    /// The value for one direction.
    pub fn get(&self, direction: Direction) -> &T {
        match direction {
            Direction::Upstream => &self.up,
            Direction::Downstream => &self.down,
        }
    }

    pub(crate) fn from_fn(value: impl Fn(Direction) -> T) -> Self {
        Self { up: value(Direction::Upstream), down: value(Direction::Downstream) }
    }
}
