//! What this instance remembers, so that it can go on while the database is away.

use std::collections::HashMap;

use ipnet::IpNet;
use pam::{Policy, Session};
use store::journal_entry as journal;

use super::Held;

/// The most privileged sessions in memory, and the most STRs that wait for the database.
pub(super) const MAX_KEPT: usize = 100_000;

/// The most bytes of notes that wait for it.
const MAX_NOTES: usize = 32 << 20;

/// A session that is kept here is not woken again within this time.
const LEASE_MS: i64 = 1000;

/// The database wakes what it knows of. If it has not by then, another instance has ended it.
const OVERDUE_MS: i64 = 60_000;

#[derive(Default)]
pub(crate) struct Memory {
    kept: HashMap<String, Kept>,
    /// Sessions whose STR has been answered and not yet carried out, and when each may be tried.
    ended: HashMap<String, i64>,
    /// A journal body, which goes with the next write.
    notes: Vec<u8>,
}

struct Kept {
    session: Session,
    stamp: i64,
    /// Whether the database has yet to hear of its last change.
    is_unsaved: bool,
    wake_ms: Option<i64>,
}

impl Memory {
    /// Keeps a copy of a session. Says whether there was room.
    pub(super) fn keep(
        &mut self,
        session: &Session,
        stamp: i64,
        is_unsaved: bool,
        policy: &Policy,
    ) -> bool {
        let has_room = self.kept.len() < MAX_KEPT || self.kept.contains_key(&session.id);
        if has_room {
            let wake_ms = session.wake_ms(policy);
            let kept = Kept { session: session.clone(), stamp, is_unsaved, wake_ms };
            self.kept.insert(session.id.clone(), kept);
        }
        has_room
    }

    pub fn session(&self, id: &str) -> Option<&Session> {
        self.kept.get(id).map(|kept| &kept.session)
    }

    /// The newer of the copy and of what the database has said, if it has.
    pub(super) fn newest(&self, id: &str, stored: Option<Held>) -> Option<Held> {
        let stamp = match (self.kept.get(id), &stored) {
            (Some(kept), None) => kept.stamp,
            (Some(kept), Some(stored)) if kept.is_newer_than(stored) => stored.stamp,
            _ => return stored,
        };
        Some(Held { session: self.session(id).cloned(), stamp })
    }

    pub fn drop_copy(&mut self, id: &str) {
        self.kept.remove(id);
    }

    /// Has a session ended later. Says whether there was room to remember it.
    pub fn defer_end(&mut self, id: &str) -> bool {
        self.kept.remove(id);
        let has_room = self.ended.len() < MAX_KEPT;
        if has_room {
            self.ended.insert(id.to_owned(), 0);
        }
        has_room
    }

    pub fn has_ended(&self, id: &str) -> bool {
        self.ended.contains_key(id)
    }

    pub fn forget(&mut self, id: &str) {
        self.kept.remove(id);
        self.ended.remove(id);
    }

    /// The sessions that only memory knows to be due.
    pub fn take_due(&mut self, now_ms: i64, is_away: bool, limit: usize) -> Vec<String> {
        let waking = self.kept.iter_mut().filter_map(|(id, kept)| {
            // Waking a session saves it, so one that is unsaved does not wait for its time.
            let is_leased = kept.wake_ms.is_some_and(|wake_ms| wake_ms <= now_ms + LEASE_MS);
            if kept.is_unsaved && !is_away && !is_leased {
                kept.wake_ms = Some(now_ms);
            }
            let delay_ms = if is_away || kept.is_unsaved { 0 } else { OVERDUE_MS };
            Some((id, kept.wake_ms.as_mut().filter(|wake_ms| **wake_ms + delay_ms <= now_ms)?))
        });
        let ending = self.ended.iter_mut().filter(|(_, due_ms)| !is_away && **due_ms <= now_ms);
        let lease = |(id, due_ms): (&String, &mut i64)| {
            *due_ms = now_ms + LEASE_MS;
            id.clone()
        };
        waking.chain(ending).take(limit).map(lease).collect()
    }

    /// The sessions whose latest state the database lacks.
    pub fn unsaved(&self) -> Vec<Session> {
        self.kept.values().filter(|kept| kept.is_unsaved).map(|kept| kept.session.clone()).collect()
    }

    /// The privileged sessions of a range of subscribers.
    pub fn within(&self, range: IpNet) -> Vec<Session> {
        let is_within = |session: &&Session| {
            session.gates.iter().any(|gate| range.contains(&gate.setting.subscriber))
        };
        self.kept.values().map(|kept| &kept.session).filter(is_within).cloned().collect()
    }

    pub(super) fn add_notes(&mut self, body: &[u8]) {
        if self.notes.len() < MAX_NOTES {
            journal::join(&mut self.notes, body);
        }
    }

    pub(super) fn take_notes(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.notes)
    }
}

impl Kept {
    /// If another instance has written the row too, the later AAR decides.
    fn is_newer_than(&self, stored: &Held) -> bool {
        let is_later = |other: &Session| self.session.authorized_ms >= other.authorized_ms;
        self.is_unsaved
            && (self.stamp == stored.stamp || stored.session.as_ref().is_some_and(is_later))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn memory_wakes_only_what_the_database_will_not() {
        let (mut memory, now_ms) = (Memory::default(), 1_000_000);
        for (id, expires_ms, is_unsaved) in
            [("stored", now_ms, false), ("unsaved", now_ms + 3_600_000, true)]
        {
            let mut session = Session::new(id.to_owned(), "00".repeat(24).parse().unwrap(), 0);
            session.expires_ms = Some(expires_ms);
            memory.keep(&session, 1, is_unsaved, &Policy::default());
        }
        memory.defer_end("ended");

        for (after_ms, is_away, due) in [
            (0, false, &["unsaved", "ended"][..]),
            (1, false, &[]),
            (1, true, &["stored"]),
            (LEASE_MS, true, &["unsaved"]),
            (LEASE_MS, false, &["ended"]),
        ] {
            assert_eq!(
                memory.take_due(now_ms + after_ms, is_away, 10),
                due,
                "{after_ms} {is_away}"
            );
        }
    }
}
