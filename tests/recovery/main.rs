//! Tests the recovery procedures of docs/operators/availability.md with the page's own code blocks.
//! `make recovery` runs these tests.

#![allow(clippy::unwrap_used, reason = "a failed unwrap fails the test")]

#[allow(dead_code, reason = "this program uses only part of the module")]
#[path = "../e2e/audit.rs"]
mod audit;
#[path = "../e2e/billing.rs"]
mod billing;
#[path = "../harness/mod.rs"]
mod harness;

mod folder;
mod patroni;
mod point_in_time;

/// The page's first code block that contains `words`.
fn from_manual(words: &str) -> &'static str {
    let mut blocks =
        include_str!("../../docs/operators/availability.md").split("```").skip(1).step_by(2);
    let block = blocks.find(|block| block.contains(words));
    block.unwrap_or_else(|| panic!("the manual has no {words}")).split_once('\n').unwrap().1
}
