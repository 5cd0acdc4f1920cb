//! Assigns each record its position in the feed, and compares a revision with its predecessor.

use serde::Serialize;
use serde_json::{Map, Value};
use sha2::{Digest as _, Sha256};
use utoipa::ToSchema;

use crate::call::CLOCK_WARNINGS;
use crate::cdr::{Cdr, Field, Role, Status};
use crate::digest::Digest;
use crate::time::Time;

/// The end of the feed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FeedHead {
    /// The last position assigned, or 0 for an empty feed.
    pub position: i64,
    /// The digest of the last record, or zeros for an empty feed.
    pub digest: Digest,
}

/// A record with its position in the feed.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Revision {
    /// The record.
    pub cdr: Cdr,
    /// The exact JSON that the digest covers, and that readers receive.
    pub json: String,
    /// How the record differs from the revision that it replaces. Empty for a first revision.
    pub changes: Vec<Change>,
}

/// One field that differs between two revisions.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[non_exhaustive]
pub struct Change {
    /// The field's name.
    pub field: String,
    /// The value in the earlier revision.
    pub from: Value,
    /// The value in the later revision.
    pub to: Value,
}

/// A call's latest published revision.
#[derive(Clone, Debug)]
pub struct Previous {
    cdr: Cdr,
    /// The fields as they were published, which is what readers of the feed have.
    fields: Map<String, Value>,
}

impl Previous {
    /// Reads a revision's JSON.
    pub fn parse(json: &str) -> serde_json::Result<Self> {
        Ok(Self { cdr: Cdr::parse(json)?, fields: serde_json::from_str(json)? })
    }

    /// The record.
    pub fn cdr(&self) -> &Cdr {
        &self.cdr
    }

    /// Whether this revision closed the call.
    pub fn is_final(&self) -> bool {
        self.cdr.status != Status::Interim
    }

    /// Whether `cdr` has the same duration, start, answer and disconnect as this revision, and the
    /// same kinds of clock warning.
    pub fn has_times_of(&self, cdr: &Cdr) -> bool {
        let times = |cdr: &Cdr| {
            let warned = CLOCK_WARNINGS.map(|code| cdr.warnings.iter().any(|w| w.code == code));
            (cdr.duration_ms, cdr.start_time, cdr.answer_time, cdr.disconnect_time, warned)
        };
        times(&self.cdr) == times(cdr)
    }

    /// The call's start time, if this revision is incomplete.
    pub fn incomplete_since(&self) -> Option<Time> {
        (self.cdr.status == Status::Incomplete).then_some(self.cdr.start_time)
    }

    /// How a later record, given as JSON, differs from this revision.
    pub fn changes_in(&self, later: Value) -> Vec<Change> {
        let Value::Object(fields) = later else { return Vec::new() };
        let changes = fields.into_iter().filter_map(|(field, to)| {
            let from = self.fields.get(&field).unwrap_or(&Value::Null);
            let changed = !is_equivalent(from, &to)
                && Field::named(&field).is_none_or(|field| field.role != Role::Bookkeeping);
            changed.then(|| Change { field, from: from.clone(), to })
        });
        changes.collect()
    }

    /// Whether a change only fills in a field that format 1 left out. A record of a later format
    /// has no such exemption.
    fn only_gains(&self, change: &Change) -> bool {
        let is_new = |field: &Field| field.since > 1 || field.role == Role::Route;
        self.cdr.is_format_1()
            && change.from.is_null()
            && Field::named(&change.field).is_some_and(is_new)
    }

    fn changes_bill(&self, change: &Change) -> bool {
        let is_detail = Field::named(&change.field).is_some_and(|field| field.role == Role::Detail)
            // A call is billed by its duration, and a gate by its flows.
            || (change.field == "flows" && &*self.cdr.kind == "call");
        !is_detail && !self.only_gains(change)
    }
}

impl FeedHead {
    /// Appends `cdr` to the feed, unless it has the same content as `previous`.
    pub fn append(
        &mut self,
        mut cdr: Cdr,
        previous: Option<&Previous>,
    ) -> serde_json::Result<Option<Revision>> {
        let changes = previous
            .map(|previous| serde_json::to_value(&cdr).map(|later| previous.changes_in(later)))
            .transpose()?;
        if changes.as_ref().is_some_and(Vec::is_empty) {
            return Ok(None);
        }
        let billing_changed = previous.zip(changes.as_ref()).is_none_or(|(previous, changes)| {
            changes.iter().any(|change| previous.changes_bill(change))
        });
        let before = previous.map(Previous::cdr);
        let before_ms = before.and_then(|before| before.duration_ms).unwrap_or(0);
        cdr.billing_changed = Some(billing_changed);
        cdr.revision = Some(before.and_then(|before| before.revision).unwrap_or(0) + 1);
        cdr.position = Some(self.position + 1);
        cdr.replaces = before.and_then(|before| before.position);
        cdr.duration_delta_ms = Some(cdr.duration_ms.unwrap_or(0) - before_ms);
        cdr.digest = Some(Digest::default());

        let mut text = Vec::with_capacity(2560);
        cdr.write_json(&mut text)?;
        let mut json = String::from_utf8(text).map_err(serde::ser::Error::custom)?;
        let digest =
            Digest(Sha256::new().chain_update(self.digest.0).chain_update(&json).finalize().into());
        // Only numbers and hex digits precede the digest, so the first match is the field itself.
        const KEY: &str = "\"digest\":\"";
        if let Some(at) = json.find(KEY).map(|key| key + KEY.len()) {
            json.replace_range(at..at + 64, &digest.to_string());
        }
        cdr.digest = Some(digest);
        *self = Self { position: self.position + 1, digest };
        Ok(Some(Revision { cdr, json, changes: changes.unwrap_or_default() }))
    }
}

/// Compares two values, treating an absent, null or empty field as equal. A field that a later
/// release added and left empty must not cause a new revision.
fn is_equivalent(a: &Value, b: &Value) -> bool {
    match (a, b) {
        (Value::Object(a), Value::Object(b)) => a.keys().chain(b.keys()).all(|key| {
            is_equivalent(a.get(key).unwrap_or(&Value::Null), b.get(key).unwrap_or(&Value::Null))
        }),
        (Value::Array(a), Value::Array(b)) => {
            a.len() == b.len() && a.iter().zip(b).all(|(a, b)| is_equivalent(a, b))
        }
        (Value::Null, Value::Array(items)) => items.is_empty(),
        _ => a == b,
    }
}
