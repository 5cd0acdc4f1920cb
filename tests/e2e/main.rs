//! End-to-end tests: the real binary against real PostgreSQL, real sockets and third-party clients.

#![allow(clippy::unwrap_used, reason = "a failed unwrap fails the test")]

mod audit;
mod billing;
#[path = "../harness/mod.rs"]
mod harness;
#[path = "../../correlator/tests/scenarios/notation.rs"]
mod notation;
mod support;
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
mod conversion;
mod database;
mod detail_files;
mod durability;
mod exports;
mod fraud;
mod ftp;
mod gaps;
mod halves;
mod imports;
mod interop;
mod journal;
mod manual;
mod numbers;
mod open_calls;
mod packaging;
mod pam_server;
mod radius;
mod rules;
mod scenarios;
mod storage;
mod stream;
mod upgrade;
mod weeks;
