//! The HTTP API. A handler parses, calls one function and formats.

mod auth;
mod calls;
mod feed;
mod files;
mod health;
mod network;
mod openapi;
mod page;
mod params;
mod problem;
mod replay;
mod server;

use std::sync::Arc;
use std::time::Instant;

use axum::routing::get;
use axum::{Json, Router, middleware};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use self::auth::TokenHash;
pub use self::auth::new_token;
use self::problem::Problem;
pub use self::server::{bind, serve};
use crate::config::{Live, Secret, Settings};
use crate::files::Uploads;
use crate::metrics::Metrics;
use crate::radius::Listener;
use crate::store::Store;

/// What handlers work with.
pub struct Api {
    store: Store,
    settings: Live,
    metrics: Arc<Metrics>,
    listener: Arc<Listener>,
    uploads: Arc<Uploads>,
    admin_token: TokenHash,
    started: Instant,
    /// When the metrics that come from the database were last read.
    scraped_at: tokio::sync::Mutex<Option<Instant>>,
}

type State = axum::extract::State<Arc<Api>>;

impl Api {
    pub fn new(
        store: Store,
        settings: Live,
        metrics: Arc<Metrics>,
        listener: Arc<Listener>,
        uploads: Arc<Uploads>,
        admin_token: &Secret,
    ) -> Self {
        Self {
            store,
            settings,
            metrics,
            listener,
            uploads,
            admin_token: TokenHash::of(admin_token.expose()),
            started: Instant::now(),
            scraped_at: None.into(),
        }
    }

    fn settings(&self) -> Arc<Settings> {
        self.settings.borrow().clone()
    }

    fn into_router(self) -> Router {
        let api = Arc::new(self);
        let guarded = OpenApiRouter::new()
            .routes(routes!(feed::feed))
            .routes(routes!(calls::cdrs))
            .routes(routes!(calls::cdr))
            .routes(routes!(calls::events))
            .routes(routes!(calls::revisions))
            .routes(routes!(calls::related))
            .routes(routes!(calls::calls))
            .routes(routes!(network::rejects))
            .routes(routes!(network::gaps))
            .routes(routes!(network::elements))
            .routes(routes!(files::files, files::import))
            .routes(routes!(files::file_gaps))
            .routes(routes!(files::content))
            .routes(routes!(replay::replay))
            .routes(routes!(health::status))
            .route_layer(middleware::from_fn_with_state(api.clone(), auth::require_token));
        let open = OpenApiRouter::new()
            .routes(routes!(health::healthz))
            .routes(routes!(health::readyz))
            .routes(routes!(health::metrics));
        let (router, routes) = guarded.merge(open).split_for_parts();
        let document = openapi::document(routes);
        router
            .route("/openapi.json", get(async move || Json(document)))
            .fallback(async || {
                Problem::not_found("there is no such route; /openapi.json lists them")
            })
            .method_not_allowed_fallback(async || Problem::wrong_method())
            .layer(middleware::from_fn(server::with_deadline))
            .with_state(api)
    }
}
