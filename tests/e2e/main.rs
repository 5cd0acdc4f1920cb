//! The real binary against real PostgreSQL, real sockets and other people's clients.

#![allow(clippy::unwrap_used, reason = "a failed unwrap fails the test")]

mod audit;
mod billing;
#[path = "../harness/mod.rs"]
mod harness;
#[path = "../../correlator/tests/scenarios/notation.rs"]
mod notation;
mod wire;

mod access;
mod api;
mod archive;
mod captures;
mod certificates;
mod clocks;
mod commands;
mod console;
mod consumers;
mod database;
mod detail_files;
mod durability;
mod exports;
mod fraud;
mod ftp;
mod gaps;
mod halves;
mod imports;
mod journal;
mod manager;
mod numbers;
mod packaging;
mod radius;
mod rivals;
mod rules;
mod scenarios;
mod storage;
mod stream;
mod upgrade;
