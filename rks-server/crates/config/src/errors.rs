//! Formats errors for the log and the terminal.

use std::error::Error;

/// An error and its causes on one line. Some libraries repeat the cause in their own message.
pub fn describe(error: &impl AsRef<dyn Error>) -> String {
    let chain = anyhow::Chain::new(error.as_ref());
    let mut parts: Vec<String> = chain.map(ToString::to_string).collect();
    parts.dedup_by(|cause, outer| outer.contains(cause.as_str()));
    parts.join(": ")
}
