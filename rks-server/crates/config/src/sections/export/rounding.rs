//! Rounds a duration as a tariff does.

use correlator::Period;
use serde::Deserialize;

/// How a duration is charged: at least `minimum`, and beyond that in steps of `increment`.
#[derive(Clone, Copy, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Rounding {
    #[serde(deserialize_with = "whole_seconds")]
    increment: i64,
    #[serde(deserialize_with = "whole_seconds")]
    minimum: i64,
    mode: Mode,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Mode {
    Up,
    Nearest,
    Down,
}

impl Default for Rounding {
    fn default() -> Self {
        Self { increment: 1, minimum: 0, mode: Mode::Up }
    }
}

impl Rounding {
    pub fn seconds(self, duration_ms: i64) -> i64 {
        if duration_ms <= 0 {
            return 0;
        }
        let step_ms = self.increment.max(1) * 1000;
        let bias_ms = match self.mode {
            Mode::Up => step_ms - 1,
            Mode::Nearest => step_ms / 2,
            Mode::Down => 0,
        };
        let beyond_ms = (duration_ms - self.minimum * 1000).max(0);
        self.minimum + beyond_ms.saturating_add(bias_ms) / step_ms * step_ms / 1000
    }
}

fn whole_seconds<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<i64, D::Error> {
    let ms = Period::deserialize(deserializer)?.ms();
    (ms % 1000 == 0)
        .then_some(ms / 1000)
        .ok_or_else(|| serde::de::Error::custom("this value must be in whole seconds"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_are_rounded_as_tariffs_say() {
        let cases = [
            ("", [0, 1, 30, 31, 61]),
            ("increment = '6s'\nminimum = '30s'", [0, 30, 30, 36, 66]),
            ("increment = '60s'\nminimum = '30s'", [0, 30, 30, 90, 90]),
            ("increment = '1m'\nmode = 'nearest'", [0, 0, 60, 60, 60]),
            ("mode = 'down'", [0, 0, 30, 30, 60]),
        ];
        for (written, expected) in cases {
            let rounding: Rounding = toml::from_str(written).unwrap();
            assert_eq!([0, 1, 30_000, 30_001, 60_999].map(|ms| rounding.seconds(ms)), expected);
        }
    }
}
