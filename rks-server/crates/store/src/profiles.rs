//! Subscriber profiles, which are either received over Ru or created through the API as
//! attachments, and the queue of attachment changes that must be pushed to PD-PEs.
//!
//! The column `own` is true for an attachment, and false for a profile that was received over Ru.

use correlator::{Period, Time};
use pam::ru::{Key, Profile};
use sqlx::postgres::PgRow;
use sqlx::{QueryBuilder, Row};

use crate::connection::primary::Store;
use crate::error::{Error, Result};
use crate::types::{At, Connection};

/// Where a profile is from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    /// An attachment, created through the API.
    Own,
    /// Pushed by a TLM-PE, or pulled from one.
    Received,
}

pub struct Stored {
    pub key: Key,
    pub profile: Profile,
    pub changed_at: Time,
}

/// A change to one address that has not been pushed to a PD-PE yet.
pub struct PendingPush {
    pub key: Key,
    /// When the address was released. This is set even if the address has since been attached
    /// again.
    pub released_at: Option<Time>,
    /// Counts the changes to the address, so that a change during the push is detected.
    change: i64,
}

macro_rules! select {
    ($rest:literal) => {
        concat!(
            "SELECT realm, address::text AS network, changed_at, profile FROM profiles WHERE ",
            $rest
        )
    };
}

/// The profile of the narrowest range that contains an address. In a tie, an attachment wins over a
/// received profile. If no range contains the key and `only` is `None`, the result is the profile
/// of an address within the key's prefix.
pub async fn best_match(store: &Store, key: &Key, only: Option<Origin>) -> Result<Option<Stored>> {
    let query = sqlx::query(select!(
        "address && $2::cidr AND realm = $1 AND ($3::boolean IS NULL OR own = $3 AND address >>= $2::cidr)
         ORDER BY address >>= $2::cidr DESC, masklen(address) DESC, own DESC LIMIT 1"
    ));
    let query = query.bind(&key.realm).bind(key.address.to_string()).bind(only.map(Origin::is_own));
    query.fetch_optional(&store.pool).await?.as_ref().map(stored).transpose()
}

pub async fn get(store: &Store, origin: Origin, key: &Key) -> Result<Option<Stored>> {
    let query = sqlx::query(select!("realm = $1 AND address = $2::cidr AND own = $3"));
    let query = query.bind(&key.realm).bind(key.address.to_string()).bind(origin.is_own());
    query.fetch_optional(&store.pool).await?.as_ref().map(stored).transpose()
}

/// Lists profiles in order of realm and address.
pub async fn list(
    store: &Store,
    origin: Origin,
    user: Option<&str>,
    after: Option<&Key>,
    limit: usize,
) -> Result<Vec<Stored>> {
    let mut query = QueryBuilder::new(select!("own = "));
    query.push_bind(origin.is_own());
    if let Some(user) = user {
        query.push(" AND user_name = ").push_bind(user);
    }
    if let Some(Key { realm, address, .. }) = after {
        query.push(" AND (realm, address) > (").push_bind(realm);
        query.push(", ").push_bind(address.to_string()).push("::cidr)");
    }
    query.push(" ORDER BY realm, address LIMIT ").push_bind(limit as i64);
    query.build().persistent(false).fetch_all(&store.pool).await?.iter().map(stored).collect()
}

/// Stores a profile that was received over Ru. `replaces` is false for a pulled profile, which must
/// not replace a profile that was pushed meanwhile.
pub async fn save_received(
    store: &Store,
    key: &Key,
    profile: &Profile,
    replaces: bool,
) -> Result<()> {
    let query = sqlx::query(
        "INSERT INTO profiles (own, realm, address, user_name, profile) VALUES (false, $1, $2::cidr, $3, $4)
         ON CONFLICT (own, realm, address) DO UPDATE SET (user_name, profile, changed_at) = ($3, $4, now()) WHERE $5",
    );
    let query = query.bind(&key.realm).bind(key.address.to_string()).bind(&profile.user_name);
    query.bind(profile.encode()).bind(replaces).execute(&store.pool).await?;
    Ok(())
}

pub async fn delete_received(store: &Store, key: &Key) -> Result<()> {
    let query =
        sqlx::query("DELETE FROM profiles WHERE NOT own AND realm = $1 AND address = $2::cidr");
    query.bind(&key.realm).bind(key.address.to_string()).execute(&store.pool).await?;
    Ok(())
}

/// Stores attachments in one transaction, and queues a push to `peers` for each new or changed
/// attachment. Returns the numbers of new and of changed attachments.
pub async fn attach_all(
    store: &Store,
    attachments: &[(Key, Profile)],
    peers: &[String],
) -> Result<(u64, u64)> {
    const ATTACH: &str = "
        INSERT INTO profiles AS held (own, realm, address, user_name, profile)
        SELECT true, * FROM unnest($1::text[], $2::text[]::cidr[], $3::text[], $4::bytea[])
        ON CONFLICT (own, realm, address) DO UPDATE
        SET (user_name, profile, changed_at) = (excluded.user_name, excluded.profile, now())
        WHERE held.profile <> excluded.profile
        RETURNING realm, address::text, xmax = 0";
    let mut transaction = store.pool.0.begin().await?;
    let (mut created, mut changed) = (0, 0);
    for chunk in attachments.chunks(2000) {
        let users = chunk.iter().map(|(_, profile)| profile.user_name.as_deref());
        let rows: Vec<(String, String, bool)> = sqlx::query_as(ATTACH)
            .bind(chunk.iter().map(|(key, _)| key.realm.as_str()).collect::<Vec<_>>())
            .bind(chunk.iter().map(|(key, _)| key.address.to_string()).collect::<Vec<_>>())
            .bind(users.collect::<Vec<_>>())
            .bind(chunk.iter().map(|(_, profile)| profile.encode()).collect::<Vec<_>>())
            .fetch_all(&mut *transaction)
            .await?;
        let new = rows.iter().filter(|(.., is_new)| *is_new).count() as u64;
        (created, changed) = (created + new, changed + rows.len() as u64 - new);
        let keys = rows.into_iter().map(|(realm, address, _)| (realm, address)).unzip();
        queue_pushes(&mut transaction, keys, peers, false).await?;
    }
    transaction.commit().await?;
    Ok((created, changed))
}

/// Removes an attachment, and queues a push of its release to `peers`. Returns the attachment.
pub async fn detach(store: &Store, key: &Key, peers: &[String]) -> Result<Option<Stored>> {
    let mut transaction = store.pool.0.begin().await?;
    let query = sqlx::query(
        "DELETE FROM profiles WHERE own AND realm = $1 AND address = $2::cidr
         RETURNING realm, address::text AS network, changed_at, profile",
    );
    let address = key.address.to_string();
    let Some(row) = query.bind(&key.realm).bind(&address).fetch_optional(&mut *transaction).await?
    else {
        return Ok(None);
    };
    queue_pushes(&mut transaction, (vec![key.realm.clone()], vec![address]), peers, true).await?;
    transaction.commit().await?;
    stored(&row).map(Some)
}

/// Claims the pushes that are due. No instance can claim them again within `lease`.
pub async fn claim_pushes(
    store: &Store,
    peer: &str,
    lease: Period,
    limit: usize,
) -> Result<Vec<PendingPush>> {
    let query = sqlx::query(
        "UPDATE profile_pushes SET due_at = now() + $2 * interval '1 ms' WHERE ctid = ANY(ARRAY(
             SELECT ctid FROM profile_pushes WHERE peer = $1 AND (due_at <= now() OR due_at > now() + interval '1 day')
             ORDER BY due_at LIMIT $3 FOR UPDATE SKIP LOCKED))
         RETURNING realm, address::text AS network, change, CASE WHEN released IS NOT NULL THEN freed_at END AS freed_at",
    );
    let rows = query.bind(peer).bind(lease.ms()).bind(limit as i64).fetch_all(&store.pool).await?;
    let read = |row: &PgRow| {
        Ok(PendingPush {
            key: key(row)?,
            released_at: row.try_get::<Option<At>, _>("freed_at")?.map(|at| at.0),
            change: row.try_get("change")?,
        })
    };
    rows.iter().map(read).collect()
}

/// Removes a delivered push, or makes it due at once if its attachment has changed again.
pub async fn finish_push(store: &Store, peer: &str, push: &PendingPush) -> Result<()> {
    for statement in [
        "DELETE FROM profile_pushes WHERE (peer, realm, address) = ($1, $2, $3::cidr) AND change = $4",
        "UPDATE profile_pushes SET due_at = now(), released = CASE WHEN released > $4 THEN released END
         WHERE (peer, realm, address) = ($1, $2, $3::cidr)",
    ] {
        let query = sqlx::query(statement).bind(peer).bind(&push.key.realm).bind(push.key.address.to_string());
        if query.bind(push.change).execute(&store.pool).await?.rows_affected() > 0 {
            break;
        }
    }
    Ok(())
}

pub async fn postpone_push(
    store: &Store,
    peer: &str,
    push: &PendingPush,
    wait: Period,
) -> Result<()> {
    let query = sqlx::query(
        "UPDATE profile_pushes SET due_at = now() + $4 * interval '1 ms' WHERE (peer, realm, address) = ($1, $2, $3::cidr)",
    );
    let query = query.bind(peer).bind(&push.key.realm).bind(push.key.address.to_string());
    query.bind(wait.ms()).execute(&store.pool).await?;
    Ok(())
}

/// A push that is in progress keeps its lease, so that the pushes for one address stay in order.
async fn queue_pushes(
    connection: &mut Connection,
    (realms, addresses): (Vec<String>, Vec<String>),
    peers: &[String],
    is_release: bool,
) -> Result<()> {
    let query = sqlx::query(
        "INSERT INTO profile_pushes AS held (peer, realm, address, released, freed_at)
         SELECT peer, realm, address, CASE WHEN $4 THEN 1 END, $5
         FROM unnest($1::text[], $2::text[]::cidr[]) AS keys (realm, address), unnest($3::text[]) AS peer
         ON CONFLICT (peer, realm, address) DO UPDATE
         SET change = held.change + 1, released = CASE WHEN $4 THEN held.change + 1 ELSE held.released END,
             freed_at = CASE WHEN $4 THEN $5 ELSE held.freed_at END",
    );
    query
        .bind(realms)
        .bind(addresses)
        .bind(peers)
        .bind(is_release)
        .bind(At(config::now()))
        .execute(connection)
        .await?;
    Ok(())
}

impl Origin {
    fn is_own(self) -> bool {
        self == Self::Own
    }
}

fn key(row: &PgRow) -> Result<Key> {
    Ok(Key::new(
        row.try_get::<&str, _>("network")?
            .parse()
            .map_err(|_| Error::unreadable("a stored address is damaged"))?,
        row.try_get("realm")?,
    ))
}

fn stored(row: &PgRow) -> Result<Stored> {
    let profile = Profile::decode(row.try_get("profile")?);
    Ok(Stored {
        key: key(row)?,
        profile: profile.ok_or_else(|| {
            Error::unreadable("a stored profile is damaged, or from a later release of rks")
        })?,
        changed_at: row.try_get::<At, _>("changed_at")?.0,
    })
}
