//! The real binary against real PostgreSQL, real sockets and other people's clients.

#![allow(clippy::unwrap_used, reason = "a failed unwrap fails the test")]

mod audit;
#[path = "../harness/mod.rs"]
mod harness;
mod notation;
mod wire;

mod api;
mod archive;
mod commands;
mod durability;
mod ftp;
mod gaps;
mod imports;
mod radius;
mod rivals;
mod rules;
mod scenarios;
mod storage;
