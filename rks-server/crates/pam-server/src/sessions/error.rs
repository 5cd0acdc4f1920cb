//! Why a session could not be changed.

use pam::diameter::{Fault, Outcome};

/// How many times a job tries to change a session that other instances are also changing.
pub(crate) const MAX_ATTEMPTS: usize = 3;

/// Why a session was not written to the database.
pub(crate) enum WriteError {
    /// Another instance has written the session since it was read.
    Conflict,
    Unavailable,
}

/// Why one attempt at a job failed.
pub(crate) enum UpdateError {
    /// The job has failed, and its request is answered with this error.
    Refused(Fault),
    /// Another instance has written the session since it was read, so the job should start again.
    Conflict,
}

impl From<WriteError> for UpdateError {
    fn from(error: WriteError) -> Self {
        match error {
            WriteError::Conflict => Self::Conflict,
            WriteError::Unavailable => Self::Refused(database_unavailable()),
        }
    }
}

impl From<Fault> for UpdateError {
    fn from(fault: Fault) -> Self {
        Self::Refused(fault)
    }
}

pub(crate) fn database_unavailable() -> Fault {
    Fault::new(
        Outcome::TOO_BUSY,
        "the database is unavailable, so only emergency and preferential calls are served",
    )
}

pub(crate) fn too_many_conflicts() -> Fault {
    Fault::new(Outcome::TOO_BUSY, "another instance keeps changing this session")
}
