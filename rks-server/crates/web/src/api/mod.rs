//! The JSON API. A handler parses its request, calls one function and formats the result.
//!
//! Each file holds the handlers of one subject. A handler's name is its operation ID in the OpenAPI
//! document, and its doc comment gives the operation's summary and description.

mod alerts;
mod attachments;
mod attachments_csv;
mod calls;
mod consumers;
mod exports;
mod feed;
mod files;
mod guard;
mod health;
mod network;
mod openapi;
mod page;
mod pam;
mod reconciliation;
mod replay;
mod stats;
mod stream;
mod tokens;

use std::sync::Arc;

use axum::routing::get;
use axum::{Extension, Json, Router, middleware};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::auth::{ADMIN, BILLING, EVERYONE, FRAUD, Role};
use crate::state::AppState;

/// The API's routes, grouped by the roles that may use them.
pub(crate) fn router(app: &Arc<AppState>) -> Router<Arc<AppState>> {
    let for_roles = |roles: &'static [Role], routes: OpenApiRouter<Arc<AppState>>| {
        let guard = middleware::from_fn_with_state((app.clone(), roles), guard::guard);
        let mut routes = routes.route_layer(guard);
        openapi::add_roles(routes.get_openapi_mut(), roles);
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
        .routes(routes!(tokens::link));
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
    let public = OpenApiRouter::new()
        .routes(routes!(health::healthz))
        .routes(routes!(health::readyz))
        .routes(routes!(health::metrics));
    let (router, routes) = guarded.merge(public).split_for_parts();
    let document = openapi::document(routes);
    router
        .layer(Extension(Arc::new(health::Health::new())))
        .layer(Extension(stream::ClientLimit::new()))
        .route("/openapi.json", get(async move || Json(document)))
}
