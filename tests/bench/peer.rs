//! FreeRADIUS, which stores each packet as a row in the same PostgreSQL server.

use simulator::load::{Outcome, Pace, Requests};

use crate::cpu::{Meter, Rate};
use crate::harness::{FreeRadius, Postgres};
use crate::workload::push;

/// Enough to keep FreeRADIUS busy, and well within what it can queue.
pub const WINDOW: usize = 512;

/// Sends requests to a new server with an empty table.
pub fn measure(postgres: &Postgres, requests: &Requests, window: usize) -> (Rate, Outcome) {
    postgres.sql("postgres", "CREATE DATABASE peer");
    postgres.sql("peer", "CREATE TABLE peer_events (id bigserial PRIMARY KEY, bcid text, attributes text); CREATE INDEX ON peer_events (bcid)");
    let database = format!("host=127.0.0.1 port={} dbname=peer user=rks", postgres.port);
    let peer = FreeRadius::start(include_str!("freeradius-peer.conf"), &database);
    let meter = Meter::start(peer.process.id(), postgres.postmaster());
    let outcome = push(requests, peer.address, Pace::window(window));
    let rate = meter.rate(requests.events());
    let rows: usize = postgres.sql("peer", "SELECT count(*) FROM peer_events").parse().unwrap();
    assert!(rows >= requests.len(), "the peer stored only {rows} rows");
    drop(peer);
    // Otherwise autovacuum would work on this database while `rks` is measured.
    postgres.sql("postgres", "DROP DATABASE peer WITH (FORCE)");
    (rate, outcome)
}
