//! `rks` on one database, with the configuration that the measurements share.

use std::process::Child;
use std::time::Duration;

use crate::cpu::Meter;
use crate::harness::{Postgres, Rks, wait_for};

pub struct Server<'a> {
    pub rks: Rks,
    postgres: &'a Postgres,
    database: &'a str,
}

impl<'a> Server<'a> {
    /// Starts with a numbering plan and the sample's fraud rules.
    pub fn start(postgres: &'a Postgres, database: &'a str) -> Self {
        let sample = include_str!("../../deploy/rks.toml");
        let config = format!(
            "[database]\nurl = '{}'\n[correlation]\nsettle = '1s'\n[numbering]\ncountry = 'US'\n{}",
            postgres.url(database),
            &sample[sample.find("[[fraud.rule]]").unwrap()..]
        );
        Self { rks: Rks::start(&config), postgres, database }
    }

    pub fn process(&self) -> &Child {
        self.rks.process.as_ref().unwrap()
    }

    pub fn sql(&self, statement: &str) -> String {
        self.postgres.sql(self.database, statement)
    }

    pub fn meter(&self) -> Meter {
        Meter::start(self.process().id(), self.postgres.postmaster())
    }

    /// A number in `/v1/status`.
    pub fn status(&self, field: &str) -> u64 {
        self.rks.get("/v1/status")[field].as_u64().unwrap()
    }

    /// Waits until a number in `/v1/status` reaches `wanted`, for as long as it keeps growing.
    pub fn wait_until(&self, field: &str, wanted: u64) {
        let mut reached = self.status(field);
        while reached < wanted {
            let before = reached;
            // Polling takes processor time from the server, so it is frequent only near the end.
            let pause = Duration::from_millis(((wanted - reached) / 100).min(1000));
            wait_for(&format!("{field} to grow from {before} to {wanted}"), || {
                std::thread::sleep(pause);
                reached = self.status(field);
                reached > before
            });
        }
    }
}

/// Runs a measurement on a new database, so that no earlier backlog slows it.
pub fn on_new_database<T>(postgres: &Postgres, measure: impl FnOnce(&Server) -> T) -> T {
    on_copy_of(postgres, "template1", measure)
}

pub fn on_copy_of<T>(postgres: &Postgres, template: &str, measure: impl FnOnce(&Server) -> T) -> T {
    postgres.sql("postgres", &format!("CREATE DATABASE rks TEMPLATE {template}"));
    // Otherwise the copy would be written to disk during the measurement.
    postgres.sql("postgres", "CHECKPOINT");
    let result = measure(&Server::start(postgres, "rks"));
    postgres.sql("postgres", "DROP DATABASE rks WITH (FORCE)");
    result
}

/// Waits until the statistics include every record.
pub fn wait_for_statistics(rks: &Rks) {
    wait_for("the statistics", || rks.try_get("/v1/stats").status == 200);
}
