//! The state that this instance keeps in memory, so that it can continue during a database outage:
//! privileged sessions, deferred STRs, and notes that have not been journaled yet.

use std::collections::HashMap;

use ipnet::IpNet;
use pam::{Policy, Session};
use store::journal_entry;

/// The limit on cached sessions, and also the limit on deferred STRs.
pub(super) const MAX_SESSIONS: usize = 100_000;

/// Further notes are dropped once this many bytes are waiting to be written.
const MAX_NOTE_BYTES: usize = 32 << 20;

/// The cache does not report the same session as due again within this time.
const LEASE_MS: i64 = 1000;

/// A saved session is normally woken from its database row. If it is overdue by this much, another
/// instance must have ended it, and waking it removes it from the cache.
const OVERDUE_MS: i64 = 60_000;

#[derive(Default)]
pub(crate) struct Cache {
    sessions: HashMap<String, Entry>,
    /// The sessions whose STR has been answered but not carried out, with the time of the next
    /// attempt.
    ended: HashMap<String, i64>,
    /// A journal body, which is committed with the next batch of writes.
    notes: Vec<u8>,
}

/// The result of reading a Session-Id.
#[derive(Clone, Default)]
pub(crate) struct Snapshot {
    /// `None` if there is no such session, or if its row cannot be decoded.
    pub session: Option<Session>,
    /// The row version that a write must expect.
    pub version: i64,
}

struct Entry {
    session: Session,
    version: i64,
    /// Whether the session's last change has not been written to the database.
    is_unsaved: bool,
    wake_ms: Option<i64>,
}

impl Cache {
    /// Caches a copy of a session. Returns whether there was room.
    pub(super) fn insert(
        &mut self,
        session: &Session,
        version: i64,
        is_unsaved: bool,
        policy: &Policy,
    ) -> bool {
        let has_room =
            self.sessions.len() < MAX_SESSIONS || self.sessions.contains_key(&session.id);
        if has_room {
            let wake_ms = session.wake_ms(policy);
            let entry = Entry { session: session.clone(), version, is_unsaved, wake_ms };
            self.sessions.insert(session.id.clone(), entry);
        }
        has_room
    }

    pub fn session(&self, id: &str) -> Option<&Session> {
        self.sessions.get(id).map(|entry| &entry.session)
    }

    /// The newer of the cached session and `stored`, which is `None` if the database is
    /// unavailable.
    pub(super) fn newest(&self, id: &str, stored: Option<Snapshot>) -> Option<Snapshot> {
        let version = match (self.sessions.get(id), &stored) {
            (Some(entry), None) => entry.version,
            (Some(entry), Some(stored)) if entry.is_newer_than(stored) => stored.version,
            _ => return stored,
        };
        Some(Snapshot { session: self.session(id).cloned(), version })
    }

    /// Removes the cached copy of a session.
    pub fn evict(&mut self, id: &str) {
        self.sessions.remove(id);
    }

    /// Records that a session must be ended later. Returns whether there was room.
    pub fn defer_end(&mut self, id: &str) -> bool {
        self.sessions.remove(id);
        let has_room = self.ended.len() < MAX_SESSIONS;
        if has_room {
            self.ended.insert(id.to_owned(), 0);
        }
        has_room
    }

    /// Whether the session has a deferred STR.
    pub fn has_ended(&self, id: &str) -> bool {
        self.ended.contains_key(id)
    }

    /// Removes both the cached copy of a session and its deferred STR.
    pub fn forget(&mut self, id: &str) {
        self.sessions.remove(id);
        self.ended.remove(id);
    }

    /// The IDs of the sessions that are due and that the database will not report as due.
    pub fn take_due(&mut self, now_ms: i64, is_outage: bool, limit: usize) -> Vec<String> {
        let waking = self.sessions.iter_mut().filter_map(|(id, entry)| {
            // Waking a session saves it, so an unsaved session is due as soon as the outage ends.
            let is_leased = entry.wake_ms.is_some_and(|wake_ms| wake_ms <= now_ms + LEASE_MS);
            if entry.is_unsaved && !is_outage && !is_leased {
                entry.wake_ms = Some(now_ms);
            }
            let delay_ms = if is_outage || entry.is_unsaved { 0 } else { OVERDUE_MS };
            Some((id, entry.wake_ms.as_mut().filter(|wake_ms| **wake_ms + delay_ms <= now_ms)?))
        });
        let ending = self.ended.iter_mut().filter(|(_, due_ms)| !is_outage && **due_ms <= now_ms);
        let lease = |(id, due_ms): (&String, &mut i64)| {
            *due_ms = now_ms + LEASE_MS;
            id.clone()
        };
        waking.chain(ending).take(limit).map(lease).collect()
    }

    /// The sessions whose last change has not been written to the database.
    pub fn unsaved(&self) -> Vec<Session> {
        self.sessions
            .values()
            .filter(|entry| entry.is_unsaved)
            .map(|entry| entry.session.clone())
            .collect()
    }

    /// The cached sessions that have a gate for a subscriber in `range`.
    pub fn within(&self, range: IpNet) -> Vec<Session> {
        let is_within = |session: &&Session| {
            session.gates.iter().any(|gate| range.contains(&gate.setting.subscriber))
        };
        self.sessions.values().map(|entry| &entry.session).filter(is_within).cloned().collect()
    }

    pub(super) fn add_notes(&mut self, body: &[u8]) {
        if self.notes.len() < MAX_NOTE_BYTES {
            journal_entry::join(&mut self.notes, body);
        }
    }

    pub(super) fn take_notes(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.notes)
    }
}

impl Entry {
    /// If another instance has also written the row, the session with the later AAR is the newer.
    fn is_newer_than(&self, stored: &Snapshot) -> bool {
        let is_later = |other: &Session| self.session.authorized_ms >= other.authorized_ms;
        self.is_unsaved
            && (self.version == stored.version || stored.session.as_ref().is_some_and(is_later))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cache_wakes_only_sessions_that_the_database_will_not() {
        let (mut cache, now_ms) = (Cache::default(), 1_000_000);
        for (id, expires_ms, is_unsaved) in
            [("stored", now_ms, false), ("unsaved", now_ms + 3_600_000, true)]
        {
            let mut session = Session::new(id.to_owned(), "00".repeat(24).parse().unwrap(), 0);
            session.expires_ms = Some(expires_ms);
            cache.insert(&session, 1, is_unsaved, &Policy::default());
        }
        cache.defer_end("ended");

        for (after_ms, is_outage, due) in [
            (0, false, &["unsaved", "ended"][..]),
            (1, false, &[]),
            (1, true, &["stored"]),
            (LEASE_MS, true, &["unsaved"]),
            (LEASE_MS, false, &["ended"]),
        ] {
            assert_eq!(
                cache.take_due(now_ms + after_ms, is_outage, 10),
                due,
                "{after_ms} {is_outage}"
            );
        }
    }
}
