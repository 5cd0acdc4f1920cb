//! The stored feed positions of readers, which are consumers and export profiles.

use config::Name;
use config::filter::Filter;
use correlator::Time;
use serde::{Deserialize, Serialize};
use sqlx::Row;
use sqlx::postgres::PgRow;
use sqlx::types::Json;

use crate::connection::primary::Store;
use crate::error::{Error, Result};
use crate::feed::{Filters, Selection};
use crate::types::At;

const FILTERS_VERSION: u32 = 1;

#[derive(Clone, Copy)]
pub enum Kind {
    Consumer,
    Export,
}

impl Kind {
    fn as_str(self) -> &'static str {
        match self {
            Self::Consumer => "consumer",
            Self::Export => "export",
        }
    }
}

pub struct Reader {
    pub name: String,
    pub position: i64,
    pub selection: Selection,
    pub created_at: Time,
    pub moved_at: Option<Time>,
}

#[derive(Serialize, Deserialize)]
struct StoredFilters {
    version: u32,
    #[serde(flatten)]
    filters: Filters,
}

/// In order of name.
pub async fn list(
    store: &Store,
    kind: Kind,
    after: Option<&Name>,
    limit: usize,
) -> Result<Vec<Reader>> {
    let query =
        sqlx::query("SELECT * FROM readers WHERE kind = $1 AND name > $2 ORDER BY name LIMIT $3");
    let query = query.bind(kind.as_str()).bind(after.map_or("", Name::as_str)).bind(limit as i64);
    query.fetch_all(&store.pool).await?.iter().map(read).collect()
}

pub async fn get(store: &Store, kind: Kind, name: &Name) -> Result<Option<Reader>> {
    let query = sqlx::query("SELECT * FROM readers WHERE kind = $1 AND name = $2");
    let row = query.bind(kind.as_str()).bind(name.as_str()).fetch_optional(&store.pool).await?;
    row.as_ref().map(read).transpose()
}

/// Creates a reader or changes its selection. A new reader starts at `start`, or else at the oldest
/// record. Returns the reader and whether it is new.
pub async fn register(
    store: &Store,
    kind: Kind,
    name: &Name,
    filter: &Filter,
    all_revisions: bool,
    start: Option<i64>,
) -> Result<(Reader, bool)> {
    let stored = |filters| Json(StoredFilters { version: FILTERS_VERSION, filters });
    let mut transaction = store.pool.0.begin().await?;
    // The row lock keeps a concurrent purge from removing records that the new reader has yet to
    // read.
    let add = sqlx::query(
        "INSERT INTO readers (kind, name, position, all_revisions, filters)
         SELECT $1, $2, greatest($3, purged_to), $4, $5 FROM correlator
         WHERE NOT EXISTS (SELECT FROM readers WHERE kind = $1 AND name = $2)
         FOR SHARE ON CONFLICT DO NOTHING",
    );
    let add = add.bind(kind.as_str()).bind(name.as_str()).bind(start).bind(all_revisions);
    let add = add.bind(stored(Filters::new(filter.clone())));
    let is_new = add.execute(&mut *transaction).await?.rows_affected() == 1;

    let lock = sqlx::query("SELECT * FROM readers WHERE kind = $1 AND name = $2 FOR UPDATE");
    let lock = lock.bind(kind.as_str()).bind(name.as_str());
    let mut reader = read(&lock.fetch_one(&mut *transaction).await?)?;
    let selection = &mut reader.selection;
    let is_new_filter = selection.filters.current != *filter;
    if is_new_filter {
        let end = sqlx::query_scalar("SELECT position FROM correlator");
        selection.filters.replace(filter.clone(), end.fetch_one(&mut *transaction).await?);
    }
    if is_new_filter || selection.all_revisions != all_revisions {
        selection.all_revisions = all_revisions;
        let change = sqlx::query(
            "UPDATE readers SET all_revisions = $3, filters = $4 WHERE kind = $1 AND name = $2",
        );
        let change = change.bind(kind.as_str()).bind(name.as_str()).bind(all_revisions);
        change.bind(stored(selection.filters.clone())).execute(&mut *transaction).await?;
    }
    transaction.commit().await?;
    Ok((reader, is_new))
}

/// Moves a reader forward to `position`. A reader that is already further on keeps its position.
pub async fn advance(
    store: &Store,
    kind: Kind,
    name: &Name,
    position: i64,
) -> Result<Option<Reader>> {
    let query = sqlx::query(
        "UPDATE readers SET position = greatest(position, $3), moved_at = now()
         WHERE kind = $1 AND name = $2 RETURNING *",
    );
    let query = query.bind(kind.as_str()).bind(name.as_str()).bind(position);
    query.fetch_optional(&store.pool).await?.as_ref().map(read).transpose()
}

/// Moves a reader forward or back, but not to before the oldest record that has not been purged.
pub async fn set_position(
    store: &Store,
    kind: Kind,
    name: &Name,
    position: i64,
) -> Result<Option<Reader>> {
    let query = sqlx::query(
        "UPDATE readers SET position = greatest($3, (SELECT purged_to FROM correlator FOR SHARE))
         WHERE kind = $1 AND name = $2 RETURNING *",
    );
    let query = query.bind(kind.as_str()).bind(name.as_str()).bind(position);
    query.fetch_optional(&store.pool).await?.as_ref().map(read).transpose()
}

/// Returns whether the reader existed.
pub async fn delete(store: &Store, kind: Kind, name: &Name) -> Result<bool> {
    let query = sqlx::query("DELETE FROM readers WHERE kind = $1 AND name = $2");
    let done = query.bind(kind.as_str()).bind(name.as_str()).execute(&store.pool).await?;
    Ok(done.rows_affected() == 1)
}

fn read(row: &PgRow) -> Result<Reader> {
    let Json(StoredFilters { version, filters }) = row.try_get("filters")?;
    if version != FILTERS_VERSION {
        return Err(Error::unreadable("a reader's filter is from a later release of rks"));
    }
    Ok(Reader {
        name: row.try_get("name")?,
        position: row.try_get("position")?,
        selection: Selection { filters, all_revisions: row.try_get("all_revisions")? },
        created_at: row.try_get::<At, _>("created_at")?.0,
        moved_at: row.try_get::<Option<At>, _>("moved_at")?.map(Time::from),
    })
}
