//! Real processes for the tests and the benchmark: `rks`, PostgreSQL and FreeRADIUS.

#![allow(dead_code, reason = "each program uses only part of the harness")]

mod browser;
mod clock;
mod freeradius;
pub mod pgbouncer;
mod postgres;
mod process;
mod proxy;
mod rks;

#[allow(unused_imports, reason = "as above")]
pub use self::{
    browser::Browser, clock::Clock, clock::DAY_S, freeradius::FreeRadius, postgres::Postgres,
    postgres::hold, postgres::psql_command, process::*, proxy::Proxy, rks::Reply, rks::Rks,
    rks::rks_command,
};
