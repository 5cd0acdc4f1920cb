//! The HTTP API and the web console.
//!
//! `server` accepts connections and hands each request to `router`, which combines two sets of
//! routes: `api` (JSON, for programs) and `console` (HTML, for browsers). The two do not import each
//! other. Both are built on the remaining modules:
//!
//! - `state`: the store, the settings and the other parts of the server that handlers use
//! - `auth`: tokens, roles, console sessions and the audit log
//! - `resources`: calls, events, elements and application manager sessions, as both present them
//! - `extract`: strict parsing of paths, query strings and bodies
//! - `problem`: the error type of every handler
//!
//! This crate is an internal layer of the `rks` binary. It is not a public interface.

#![allow(missing_docs, reason = "internal items are documented where their names are not enough")]

mod api;
mod auth;
mod console;
mod extract;
mod problem;
mod resources;
mod router;
mod server;
mod state;

pub use self::auth::{Authenticator, MIN_TOKEN_LENGTH, Role, new_token};
pub use self::resources::event::EventView;
pub use self::server::{bind, serve};
pub use self::state::AppState;
