//! The state kept for one number: its recent calls, and the alerts that they raised.

use em_codec::Reader;
use serde::{Deserialize, Serialize};

use super::metric::EvaluationTime;
use super::observation::{Observation, ObservedCall};
use super::rule::{Level, MAX_CALLS, Rule};
use crate::binary::{
    read_bool, read_list, read_signed, read_text, write_bytes, write_list, write_signed,
};

/// The first byte of a stored history.
const VERSION: u8 = 2;
/// Earlier releases stored this byte, and then JSON.
const JSON_VERSION: u8 = 1;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct RaisedAlert {
    pub rule: String,
    pub level: Level,
    /// The start time of the call that triggered the alert.
    pub at: i64,
    /// When this entry expires, on the service clock.
    pub until_ms: i64,
}

impl RaisedAlert {
    fn encode(&self, out: &mut Vec<u8>) {
        write_bytes(self.rule.as_bytes(), out);
        out.push(match self.level {
            Level::Warning => 0,
            Level::Critical => 1,
        });
        write_signed(self.at, out);
        write_signed(self.until_ms, out);
    }

    fn decode(reader: &mut Reader<'_>) -> Option<Self> {
        Some(Self {
            rule: read_text(reader)?.to_owned(),
            level: if read_bool(reader)? { Level::Critical } else { Level::Warning },
            at: read_signed(reader)?,
            until_ms: read_signed(reader)?,
        })
    }
}

/// One number's recent calls and alerts.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct History {
    /// In order of start.
    pub(super) calls: Vec<ObservedCall>,
    pub(super) raised: Vec<RaisedAlert>,
}

impl History {
    /// Appends the stored form: a version byte, the calls and the alerts.
    pub fn encode(&self, out: &mut Vec<u8>) {
        out.push(VERSION);
        write_list(&self.calls, out, ObservedCall::encode);
        write_list(&self.raised, out, RaisedAlert::encode);
    }

    /// Reads the stored form. Returns `None` if the bytes are corrupt, or come from a later
    /// release.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut reader = Reader::new(bytes);
        match reader.u8()? {
            JSON_VERSION => serde_json::from_slice(reader.rest()).ok(),
            VERSION => {
                let calls = read_list(&mut reader, ObservedCall::decode)?;
                let raised = read_list(&mut reader, RaisedAlert::decode)?;
                reader.is_empty().then_some(Self { calls, raised })
            }
            _ => None,
        }
    }

    /// Replaces the observed calls with their new state, keeping only calls that some rule counts.
    /// Returns the earliest start among the calls that changed.
    pub(super) fn update(
        &mut self,
        number: &str,
        observations: &[&Observation],
        rules: &[Rule],
    ) -> Option<i64> {
        let mut replaced: Vec<_> =
            observations.iter().map(|observation| &observation.call.bcid).collect();
        replaced.sort_unstable();
        self.calls.retain(|call| replaced.binary_search(&&call.bcid).is_err());
        let own = || {
            observations
                .iter()
                .filter(|observation| observation.number == number)
                .map(|observation| &observation.call)
        };
        let is_counted = |call: &&ObservedCall| rules.iter().any(|rule| rule.counts(number, call));
        self.calls.extend(own().filter(is_counted).cloned());
        self.calls.sort_by(|a, b| (a.start, a.bcid.as_bytes()).cmp(&(b.start, b.bcid.as_bytes())));
        own().map(|call| call.start).min()
    }

    /// Keeps the latest [`MAX_CALLS`] calls of each rule, so that a flood of calls under one rule
    /// cannot evict the calls of another rule.
    pub(super) fn trim(&mut self, number: &str, rules: &[Rule]) {
        if self.calls.len() <= MAX_CALLS {
            return;
        }
        let mut order: Vec<_> = (0..self.calls.len()).rev().collect();
        // Calls in progress are kept in preference to calls that have ended.
        order.sort_by_key(|index| self.calls[*index].end.is_some());
        let mut stays = vec![false; order.len()];
        for rule in rules {
            let covered = order.iter().filter(|index| rule.counts(number, &self.calls[**index]));
            covered.take(MAX_CALLS).for_each(|index| stays[*index] = true);
        }
        let mut stays = stays.into_iter();
        self.calls.retain(|_| stays.next() == Some(true));
    }

    /// Drops the calls and alerts that have expired, and returns the time at which all the rest
    /// will have expired.
    pub(super) fn expire(&mut self, now: EvaluationTime, window_ms: i64) -> Option<i64> {
        let expiry = |call: &ObservedCall| {
            call.heard_ms + window_ms + if call.end.is_none() { now.silent_ms } else { 0 }
        };
        self.calls.retain(|call| expiry(call) > now.now_ms);
        self.raised.retain(|raised| raised.until_ms > now.now_ms);
        self.raised.drain(..self.raised.len().saturating_sub(MAX_CALLS));
        self.calls.iter().map(expiry).chain(self.raised.iter().map(|raised| raised.until_ms)).max()
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;
    use serde_json::{Value, json};

    use super::*;
    use crate::cdr::NumberType;

    const VERSION_1: &str = concat!(
        "\x01",
        r#"{"calls":[{"bcid":"d2d2026d30310000000000000e812333","called":"911","#,
        r#""start":1782907200000,"answer":null,"end":null,"duration_ms":null,"#,
        r#""last_event":1782907200000,"heard_ms":7},"#,
        r#"{"bcid":"ee0b2a6c2020203131303031302d30353030303000000001","called":"+442079460123","#,
        r#""destination":{"digits":"*6701144207","codes_len":3,"e164":"+442079460123","#,
        r#""country":"GB","number_type":"fixed","home":"US","is_abroad":true},"#,
        r#""line":{"digits":"5550100","codes_len":0,"e164":null,"country":null,"#,
        r#""number_type":null,"home":"US","is_abroad":false},"#,
        r#""start":1782907201000,"answer":1782907206000,"end":1782907266000,"duration_ms":60000,"#,
        r#""last_event":1782907200900,"heard_ms":70000}],"#,
        r#""raised":[{"rule":"one-ring","level":"critical","at":1782907200000,"#,
        r#""until_ms":262800000}]}"#,
    );

    #[rustfmt::skip]
    const VERSION_2: &str = concat!(
        "0202", // version 2, and two calls
        "8088e7d8e36710d2d2026d30310000000000000e812333", // start and BCID
        "033931310000000000000e", // no parsed numbers, answer, end or duration
        "d097e7d8e36718ee0b2a6c2020203131303031302d30353030303000000001",
        "0d2b343432303739343630313233", // called
        "010b2a3637303131343432303703010d2b343432303739343630313233", // destination
        "014742010001555301", // its country, type and home
        "0107353535303130300000000001555300", // line
        "01904e01d0f70701c0a907c701e0c508", // times
        "01086f6e652d72696e67018088e7d8e367808ad0fa01", // one alert
    );

    fn encoded(history: &History) -> Vec<u8> {
        let mut bytes = Vec::new();
        history.encode(&mut bytes);
        bytes
    }

    fn random_history(rng: &mut Rng) -> History {
        fn ms(rng: &mut Rng) -> i64 {
            [i64::MIN, i64::MAX, rng.i64(..) >> rng.u32(..64)][rng.usize(..3)]
        }
        fn text(rng: &mut Rng) -> String {
            (0..rng.u8(..50)).map(|_| rng.char(..)).collect()
        }
        fn number(rng: &mut Rng) -> Value {
            let countries = [None, Some("US"), Some("GB")];
            json!({
                "digits": text(rng), "codes_len": rng.u8(..), "e164": rng.bool().then(|| text(rng)),
                "country": rng.choice(countries), "home": rng.choice(countries),
                "number_type": rng.choice(NumberType::WORDS).filter(|_| rng.bool()),
                "is_abroad": rng.bool(),
            })
        }
        let call = |rng: &mut Rng| {
            json!({
                "bcid": format!("{:016x}", rng.u64(..)).repeat(rng.usize(2..=3)),
                "called": text(rng), "destination": rng.bool().then(|| number(rng)),
                "line": rng.bool().then(|| number(rng)), "start": ms(rng),
                "answer": rng.bool().then(|| ms(rng)), "end": rng.bool().then(|| ms(rng)),
                "duration_ms": rng.bool().then(|| ms(rng)), "last_event": ms(rng),
                "heard_ms": ms(rng),
            })
        };
        let alert = |rng: &mut Rng| {
            let level = rng.choice([Level::Warning, Level::Critical]);
            json!({"rule": text(rng), "level": level, "at": ms(rng), "until_ms": ms(rng)})
        };
        let calls: Vec<_> = (0..rng.u8(..4)).map(|_| call(rng)).collect();
        let raised: Vec<_> = (0..rng.u8(..3)).map(|_| alert(rng)).collect();
        serde_json::from_value(json!({"calls": calls, "raised": raised})).unwrap()
    }

    #[test]
    fn both_stored_versions_are_read_and_version_2_is_written() {
        let history = History::decode(VERSION_1.as_bytes()).unwrap();
        assert_eq!(serde_json::to_string(&history).unwrap(), VERSION_1[1..]);
        assert_eq!(hex::encode(encoded(&history)), VERSION_2);
        assert_eq!(History::decode(&hex::decode(VERSION_2).unwrap()), Some(history));
    }

    #[test]
    fn later_versions_and_impossible_lengths_are_refused() {
        for bytes in [
            "",
            "030000",
            "02000000",
            "02ffffffffffffffff7f",
            "020001ffffffffffffffff7f",
            "028080808080808080800200",
        ] {
            assert_eq!(History::decode(&hex::decode(bytes).unwrap()), None, "{bytes}");
        }
    }

    #[test]
    fn any_history_is_read_back_and_corruption_causes_no_panic() {
        for seed in 0..500 {
            let rng = &mut Rng::with_seed(seed);
            let history = random_history(rng);
            let mut bytes = encoded(&history);
            assert_eq!(History::decode(&bytes), Some(history), "seed {seed}");
            assert_eq!(History::decode(&bytes[..rng.usize(..bytes.len())]), None, "seed {seed}");
            for _ in 0..8 {
                let at = rng.usize(..bytes.len());
                bytes[at] = rng.u8(..);
                if let Some(other) = History::decode(&bytes) {
                    assert_eq!(History::decode(&encoded(&other)), Some(other), "seed {seed}");
                }
            }
        }
    }
}
