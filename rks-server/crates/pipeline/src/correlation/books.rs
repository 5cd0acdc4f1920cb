//! Enters a call's events in the daily reconciliation, by where they are stored.

use correlator::EventSet;
use em_codec::{Header, Note};
use store::reconciliation::{Account, Postings};

/// Where a call's set is, apart from what its latest revision had.
#[derive(Clone, Copy)]
pub enum Stored {
    /// With a revision.
    Published,
    Open,
    /// Kept, though the rules make no record of it.
    Shelved,
    /// Nowhere. Any event that its revision lacks is then lost, and the books will show it.
    Unchanged,
}

/// The application manager's notes are no events, and stay out of the books.
pub fn weight(header: Option<&Header>) -> i64 {
    (!header.is_some_and(Note::is)).into()
}

/// `sign` is 1 for a call that is being stored, and -1 for one that is being taken out.
pub fn enter(
    postings: &mut Postings,
    events: &EventSet,
    published: Option<&EventSet>,
    stored: Stored,
    sign: i64,
) {
    for received in events.events() {
        let account = match stored {
            Stored::Published => Account::InCdrs,
            _ if published.is_some_and(|published| published.contains(received)) => Account::InCdrs,
            Stored::Open => Account::InOpenCalls,
            Stored::Shelved => Account::NoCdr,
            Stored::Unchanged => continue,
        };
        postings.post(received.at, account, sign);
    }
}
