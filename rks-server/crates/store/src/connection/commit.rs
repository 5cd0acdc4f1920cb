//! Detects a commit that PostgreSQL reports as successful although the standby may not have it.
//!
//! If a commit's wait for the synchronous standby is cancelled, the server sends a warning and then
//! reports success. The driver passes warnings only to the log, so a tracing layer catches them. A
//! warning's text is in the server's language, so any warning fails the commit.

use std::cell::Cell;

use tracing::{Event, Level, Subscriber};
use tracing_subscriber::Layer;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::Context;
use tracing_subscriber::registry::LookupSpan;

use crate::error::{Error, Result};

tokio::task_local! {
    static IS_WARNED: Cell<bool>;
}

/// Runs a commit on which an acknowledgement depends, and fails if the server warns meanwhile.
pub(crate) async fn checked_commit<T>(commit: impl Future<Output = Result<T>>) -> Result<T> {
    let checked = async {
        let outcome = commit.await?;
        if IS_WARNED.with(Cell::get) {
            return Err(Error::UnconfirmedCommit);
        }
        Ok(outcome)
    };
    IS_WARNED.scope(Cell::new(false), checked).await
}

/// The server's tracing subscriber must include this layer, whatever the log level.
pub fn warning_layer<S: Subscriber + for<'a> LookupSpan<'a>>() -> impl Layer<S> {
    Warnings.with_filter(Targets::new().with_target("sqlx::postgres::notice", Level::WARN))
}

struct Warnings;

impl<S: Subscriber> Layer<S> for Warnings {
    fn on_event(&self, _: &Event<'_>, _: Context<'_, S>) {
        // A warning outside `checked_commit` has no flag to set, and is ignored.
        let _ = IS_WARNED.try_with(|is_warned| is_warned.set(true));
    }
}
