//! Subscriber profiles: the attachments that are managed through this API, and the profiles that
//! were received over Ru.

use std::collections::BTreeSet;

use axum::Json;
use axum::extract::Request;
use axum::http::StatusCode;
use config::PeerRole;
use correlator::Time;
use pam::ru::{Key, Profile};
use pam_server::OWN_PD_PE;
use serde::{Deserialize, Serialize};
use store::profiles::{Origin, Stored};
use utoipa::{IntoParams, ToSchema};

use super::attachments_csv;
use super::page::{self, Page};
use crate::extract::{NestedJsonBody, NoParams, Params, TextPath};
use crate::problem::Problem;
use crate::state::{AppState, State};

/// An IP address and the profile of the subscriber who uses it.
#[derive(Serialize, ToSchema)]
pub(super) struct Attachment {
    /// An IPv4 address, or an IPv6 address or prefix.
    address: String,
    realm: String,
    changed_at: Time,
    profile: Profile,
}

impl From<Stored> for Attachment {
    fn from(Stored { key, profile, changed_at }: Stored) -> Self {
        Self { address: key.address_text(), realm: key.realm, changed_at, profile }
    }
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct ListParams {
    user_name: Option<String>,
    /// The `next` value of the previous page.
    after: Option<String>,
    /// The page size, from 1 to 1,000. The default is 100.
    #[param(minimum = 1, maximum = 1000)]
    limit: Option<usize>,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct RealmParam {
    /// The address realm. The default is the configured `address_realm`.
    realm: Option<String>,
}

/// List the attachments that were created through this API, by realm and address
#[utoipa::path(get, path = "/v1/pam/attachments", tag = "pam", params(ListParams),
    responses((status = 200, description = "A page of attachments", body = Page<Attachment>)))]
pub(super) async fn attachments(
    app: State,
    Params(query): Params<ListParams>,
) -> Result<Json<Page<Attachment>>, Problem> {
    list_profiles(&app, Origin::Own, query).await.map(Json)
}

/// List the profiles that were pushed by or pulled from a TLM-PE, by realm and address
#[utoipa::path(get, path = "/v1/pam/profiles", tag = "pam", params(ListParams),
    responses((status = 200, description = "A page of profiles", body = Page<Attachment>)))]
pub(super) async fn profiles(
    app: State,
    Params(query): Params<ListParams>,
) -> Result<Json<Page<Attachment>>, Problem> {
    list_profiles(&app, Origin::Received, query).await.map(Json)
}

/// Get an attachment
#[utoipa::path(get, path = "/v1/pam/attachments/{address}", tag = "pam",
    params(("address" = String, Path, description = "An IPv4 address, or an IPv6 address or prefix. Write the / of a prefix as %2F", example = "192.0.2.10"), RealmParam),
    responses(
        (status = 200, description = "The attachment", body = Attachment),
        (status = 404, description = "No such attachment"),
        (status = 409, description = "Ru is not configured"),
))]
pub(super) async fn attachment(
    app: State,
    TextPath(address): TextPath,
    Params(query): Params<RealmParam>,
) -> Result<Json<Attachment>, Problem> {
    let stored =
        store::profiles::get(&app.store, Origin::Own, &attachment_key(&app, &address, query)?)
            .await?;
    Ok(Json(stored.ok_or_else(not_found)?.into()))
}

/// Create or replace an attachment
///
/// The attachment is pushed to each PD-PE. Existing sessions are not affected.
#[utoipa::path(put, path = "/v1/pam/attachments/{address}", tag = "pam", request_body = Profile,
    params(("address" = String, Path, example = "192.0.2.10"), RealmParam),
    responses(
        (status = 200, description = "The attachment was replaced", body = Attachment),
        (status = 201, description = "The attachment was created", body = Attachment),
        (status = 409, description = "Ru is not configured"),
))]
pub(super) async fn attach(
    app: State,
    TextPath(address): TextPath,
    Params(query): Params<RealmParam>,
    NestedJsonBody(profile): NestedJsonBody<Profile>,
) -> Result<(StatusCode, Json<Attachment>), Problem> {
    profile.check().map_err(Problem::bad_request)?;
    let key = attachment_key(&app, &address, query)?;
    let (created, _) =
        store::profiles::attach_all(&app.store, &[(key.clone(), profile)], &pd_pe_hosts(&app))
            .await?;
    let stored = store::profiles::get(&app.store, Origin::Own, &key).await?;
    let stored = stored.ok_or_else(|| {
        Problem::conflict("the attachment was stored, but another request released it immediately")
    })?;
    Ok((if created > 0 { StatusCode::CREATED } else { StatusCode::OK }, Json(stored.into())))
}

/// Release an attachment
///
/// Each PD-PE is notified. The subscriber's gates are deleted, and the subscriber's sessions are
/// aborted.
#[utoipa::path(delete, path = "/v1/pam/attachments/{address}", tag = "pam",
    params(("address" = String, Path, example = "192.0.2.10"), RealmParam),
    responses(
        (status = 200, description = "The released attachment", body = Attachment),
        (status = 404, description = "No such attachment"),
        (status = 409, description = "Ru is not configured"),
))]
pub(super) async fn release(
    app: State,
    TextPath(address): TextPath,
    Params(query): Params<RealmParam>,
) -> Result<Json<Attachment>, Problem> {
    let stored = store::profiles::detach(
        &app.store,
        &attachment_key(&app, &address, query)?,
        &pd_pe_hosts(&app),
    )
    .await?;
    Ok(Json(stored.ok_or_else(not_found)?.into()))
}

#[derive(Serialize, ToSchema)]
#[schema(as = AttachmentsLoaded)]
pub(super) struct Loaded {
    created: u64,
    changed: u64,
    unchanged: u64,
}

/// Create or replace attachments from CSV
///
/// Either all rows are stored or none. Attachments that are not in the file are unchanged.
#[utoipa::path(post, path = "/v1/pam/attachments", tag = "pam", request_body(content = String, content_type = "text/csv"),
    responses(
        (status = 200, description = "The numbers of created, changed and unchanged attachments", body = Loaded),
        (status = 409, description = "Ru is not configured"),
))]
pub(super) async fn load(
    app: State,
    _: Params<NoParams>,
    request: Request,
) -> Result<Json<Loaded>, Problem> {
    let bytes = axum::body::to_bytes(request.into_body(), attachments_csv::MAX_CSV_BYTES).await;
    let too_large = "the file is truncated or larger than 16 MB; load it in parts";
    let bytes = bytes.map_err(|_| Problem::new(StatusCode::PAYLOAD_TOO_LARGE, too_large))?;
    let realm = address_realm(&app)?;
    let read = tokio::task::spawn_blocking(move || attachments_csv::read_csv(&bytes, &realm)).await;
    let all = read
        .map_err(anyhow::Error::from)?
        .map_err(|error| Problem::bad_request(config::describe(&error)))?;
    let (created, changed) =
        store::profiles::attach_all(&app.store, &all, &pd_pe_hosts(&app)).await?;
    Ok(Json(Loaded { created, changed, unchanged: all.len() as u64 - created - changed }))
}

async fn list_profiles(
    app: &AppState,
    origin: Origin,
    query: ListParams,
) -> Result<Page<Attachment>, Problem> {
    let limit = page::page_size(query.limit)?;
    let after = query.after.as_deref().map(parse_after).transpose()?;
    let user_name = query.user_name.as_deref();
    let found =
        store::profiles::list(&app.store, origin, user_name, after.as_ref(), limit + 1).await?;
    let items = found.into_iter().map(Attachment::from).collect();
    Ok(Page::new(items, limit, |last: &Attachment| {
        hex::encode(format!("{} {}", last.address, last.realm))
    }))
}

fn attachment_key(app: &AppState, address: &str, query: RealmParam) -> Result<Key, Problem> {
    let address = attachments_csv::parse_address(address).map_err(Problem::bad_request)?;
    let default = address_realm(app)?;
    attachments_csv::key(address, query.realm.as_deref().unwrap_or(&default))
        .map_err(Problem::bad_request)
}

fn address_realm(app: &AppState) -> Result<String, Problem> {
    let settings = app.settings();
    let ru = settings.pam.as_ref().and_then(|pam| pam.ru.as_ref());
    let not_configured =
        || Problem::conflict("attachments need a [pam.ru] section in the configuration");
    Ok(ru.ok_or_else(not_configured)?.address_realm.clone())
}

fn pd_pe_hosts(app: &AppState) -> Vec<String> {
    let settings = app.settings();
    let listed = settings.pam.iter().flat_map(|pam| pam.hosts_with(PeerRole::PdPe));
    let hosts: BTreeSet<_> = listed.chain([OWN_PD_PE]).map(str::to_owned).collect();
    hosts.into_iter().collect()
}

fn parse_after(after: &str) -> Result<Key, Problem> {
    let text = page::parse_hex_cursor(after)?;
    let (address, realm) = text.split_once(' ').ok_or_else(page::invalid_cursor)?;
    Ok(Key::new(
        attachments_csv::parse_address(address).map_err(|_| page::invalid_cursor())?,
        realm,
    ))
}

fn not_found() -> Problem {
    Problem::not_found("there is no attachment with this address and realm")
}
