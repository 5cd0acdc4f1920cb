//! The HTTP API. A handler parses, calls one function and formats.
//!
//! This crate is an internal layer of the `rks` binary. It is not a public interface.

#![allow(missing_docs, reason = "internal items are documented where their names are not enough")]

mod alerts;
mod attachments;
mod attachments_csv;
mod auth;
mod calls;
mod console;
mod consumers;
pub mod event_view;
mod exports;
mod feed;
mod files;
mod health;
mod network;
mod openapi;
mod page;
mod pam;
mod params;
mod problem;
mod reconciliation;
mod replay;
mod server;
mod stats;
mod stream;
mod tokens;
mod wrong_tokens;

use std::sync::Arc;
use std::time::Instant;

use axum::routing::get;
use axum::{Json, Router, middleware};
use config::metrics::Metrics;
use config::{Secret, Settings};
use ingest::files::Uploads;
use ingest::radius::Listener;
use pam_server::PamServer;
use store::{Shared, Store};
use tokio::sync::Semaphore;
use tower_http::CompressionLevel;
use tower_http::compression::CompressionLayer;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use self::auth::{ADMIN, BILLING, EVERYONE, FRAUD, TokenHash};
pub use self::auth::{MIN_TOKEN_LENGTH, Role, new_token};
use self::problem::Problem;
pub use self::server::{bind, serve};

/// What handlers work with.
pub struct Api {
    shared: Shared,
    store: Store,
    metrics: Arc<Metrics>,
    listener: Arc<Listener>,
    uploads: Arc<Uploads>,
    manager: Option<Arc<PamServer>>,
    admin_token: TokenHash,
    started: Instant,
    desk: console::Desk,
    stream_places: Arc<Semaphore>,
    /// When the metrics that come from the database were last read.
    scraped_at: tokio::sync::Mutex<Option<Instant>>,
}

type State = axum::extract::State<Arc<Api>>;

impl Api {
    pub fn new(
        shared: Shared,
        listener: Arc<Listener>,
        uploads: Arc<Uploads>,
        manager: Option<Arc<PamServer>>,
        admin_token: &Secret,
    ) -> Self {
        Self {
            store: shared.store.clone(),
            metrics: shared.metrics.clone(),
            shared,
            listener,
            uploads,
            manager,
            admin_token: TokenHash::of(admin_token.expose()),
            started: Instant::now(),
            desk: console::Desk::new(),
            stream_places: Arc::new(Semaphore::new(stream::MAX_READERS)),
            scraped_at: None.into(),
        }
    }

    fn settings(&self) -> Arc<Settings> {
        self.shared.settings()
    }

    fn into_router(self) -> Router {
        let api = Arc::new(self);
        let for_roles = |roles: &'static [Role], routes: OpenApiRouter<Arc<Self>>| {
            let guard = middleware::from_fn_with_state((api.clone(), roles), auth::guard);
            let mut routes = routes.route_layer(guard);
            openapi::name_roles(routes.get_openapi_mut(), roles);
            routes
        };
        let billing = OpenApiRouter::new()
            .routes(routes!(feed::feed))
            .routes(routes!(consumers::consumers))
            .routes(routes!(
                consumers::consumer,
                consumers::register_consumer,
                consumers::delete_consumer
            ))
            .routes(routes!(consumers::pending))
            .routes(routes!(consumers::acknowledge))
            .routes(routes!(consumers::rewind))
            .routes(routes!(exports::batches))
            .routes(routes!(exports::export))
            .routes(routes!(reconciliation::reconciliation));
        let fraud = OpenApiRouter::new()
            .routes(routes!(calls::calls))
            .routes(routes!(stream::stream))
            .routes(routes!(alerts::alerts))
            .routes(routes!(alerts::acknowledge_alert));
        let everyone = OpenApiRouter::new()
            .routes(routes!(calls::cdrs))
            .routes(routes!(calls::cdr))
            .routes(routes!(calls::events))
            .routes(routes!(calls::revisions))
            .routes(routes!(calls::related))
            .routes(routes!(stats::stats))
            .routes(routes!(console::link));
        let admin = OpenApiRouter::new()
            .routes(routes!(network::rejects))
            .routes(routes!(network::gaps))
            .routes(routes!(network::elements))
            .routes(routes!(files::files, files::import))
            .routes(routes!(files::file_gaps))
            .routes(routes!(files::content))
            .routes(routes!(pam::sessions))
            .routes(routes!(pam::peers))
            .routes(routes!(attachments::attachments, attachments::load))
            .routes(routes!(attachments::attachment, attachments::attach, attachments::release))
            .routes(routes!(attachments::profiles))
            .routes(routes!(replay::replay))
            .routes(routes!(tokens::tokens, tokens::create_token))
            .routes(routes!(tokens::revoke_token))
            .routes(routes!(tokens::audit))
            .routes(routes!(health::status));
        let guarded = for_roles(BILLING, billing)
            .merge(for_roles(FRAUD, fraud))
            .merge(for_roles(EVERYONE, everyone))
            .merge(for_roles(ADMIN, admin));
        let open = OpenApiRouter::new()
            .routes(routes!(health::healthz))
            .routes(routes!(health::readyz))
            .routes(routes!(health::metrics));
        let (router, routes) = guarded.merge(open).split_for_parts();
        let document = openapi::document(routes);
        router
            .merge(console::router(&api))
            .route("/openapi.json", get(async move || Json(document)))
            .fallback(async || {
                Problem::not_found("there is no such route; /openapi.json lists them")
            })
            .method_not_allowed_fallback(async || Problem::wrong_method())
            .layer(middleware::from_fn(server::with_deadline))
            .layer(middleware::map_response(server::with_common_headers))
            .layer(CompressionLayer::new().quality(CompressionLevel::Fastest))
            .with_state(api)
    }
}
