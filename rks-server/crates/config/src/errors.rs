//! Formats errors for the log and the terminal.

use std::error::Error;

use sqlx::error::DatabaseError;

/// Formats an error and its causes on one line. A cause is left out if the message before it
/// already contains it, as the messages of some libraries do.
pub fn describe(error: &impl AsRef<dyn Error>) -> String {
    let chain = anyhow::Chain::new(error.as_ref());
    let mut parts: Vec<String> = chain.clone().map(ToString::to_string).collect();
    parts.dedup_by(|cause, outer| outer.contains(cause.as_str()));
    let line = parts.join(": ");
    // sqlx appends "at line N" to PostgreSQL's message. N is a line of PostgreSQL's C source, but a
    // user would look for it in the configuration file.
    let from_postgres = chain.filter_map(|cause| cause.downcast_ref::<Box<dyn DatabaseError>>());
    from_postgres.fold(line, |line, cause| line.replace(&cause.to_string(), cause.message()))
}
