//! Runs what docs/operators/availability.md recommends, from the manual's own text. `make recovery` starts it.

#![allow(clippy::unwrap_used, reason = "a failed unwrap fails the test")]

#[allow(dead_code, reason = "this uses a part of it")]
#[path = "../e2e/audit.rs"]
mod audit;
#[path = "../e2e/billing.rs"]
mod billing;
#[path = "../harness/mod.rs"]
mod harness;

mod folder;
mod patroni;
mod point_in_time;

/// The manual's first block of code that holds these words.
fn from_manual(words: &str) -> &'static str {
    let mut blocks =
        include_str!("../../docs/operators/availability.md").split("```").skip(1).step_by(2);
    let block = blocks.find(|block| block.contains(words));
    block.unwrap_or_else(|| panic!("the manual has no {words}")).split_once('\n').unwrap().1
}
