//! Deadlines on calls to the database. PostgreSQL's own timeouts end a slow statement, but an
//! unreachable server reports nothing.

use std::time::Duration;

use tokio::runtime::Handle;

use crate::error::{Error, Result};

pub(crate) const CONNECT_DEADLINE: Duration = Duration::from_secs(3);

/// A little longer than `statement_timeout`, so that PostgreSQL's more precise error comes first.
pub(crate) const QUERY_DEADLINE: Duration = Duration::from_secs(15);

/// Enough to store the largest batch file.
pub(crate) const BACKGROUND_DEADLINE: Duration = Duration::from_secs(300);

/// Applies the connection deadline to a short call, such as one for which a client is waiting.
pub async fn with_timeout<T>(call: impl Future<Output = Result<T>>) -> Result<T> {
    with_deadline(CONNECT_DEADLINE, call).await
}

pub async fn with_deadline<T>(
    deadline: Duration,
    call: impl Future<Output = Result<T>>,
) -> Result<T> {
    tokio::time::timeout(deadline, call).await.unwrap_or(Err(Error::Timeout(deadline)))
}

/// Runs a call from a blocking thread, such as an export's or an archive's, with a long deadline.
pub fn block_on<T, E: From<Error>>(call: impl Future<Output = Result<T, E>>) -> Result<T, E> {
    let limited = async { tokio::time::timeout(BACKGROUND_DEADLINE, call).await };
    Handle::current().block_on(limited).map_err(|_| Error::Timeout(BACKGROUND_DEADLINE))?
}
