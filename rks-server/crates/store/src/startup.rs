//! Opens the database for a server: checks it, and migrates its schema.

use sqlx::migrate::MigrateError;
use sqlx::postgres::PgConnectOptions;
use sqlx::{Connection as _, Executor};

use crate::connection::deadline::{BACKGROUND_DEADLINE, with_deadline, with_timeout};
use crate::connection::primary::Store;
use crate::error::{Error, Result};
use crate::{checks, stats};

/// Connects to the primary among `servers`, checks it, and brings the schema up to date.
pub async fn open(servers: &[PgConnectOptions]) -> Result<Store> {
    let mut store = Store::attach(servers)?;
    let mut primary = store.find_primary().await?;
    store.adapt_to(&primary);
    for finding in checks::run(&mut primary).await? {
        if finding.prevents_start() {
            return Err(finding.into());
        }
        finding.log();
    }
    let mut connection = primary.connection;
    // Another instance's migration may take any time.
    with_timeout(async { Ok(connection.execute("SET lock_timeout = 0").await?) }).await?;
    sqlx::migrate!("../../../migrations").run(&mut connection).await.map_err(
        |error| match error {
            MigrateError::VersionMissing(_) => {
                Error::unreadable("the database was set up by a later release of rks")
            }
            other => Error::Migration(other),
        },
    )?;
    with_deadline(BACKGROUND_DEADLINE, stats::repair_truncated_keys(&mut connection)).await?;
    with_timeout(async { Ok(connection.close().await?) }).await?;
    Ok(store)
}
