//! `rks simulate ims`: a simulated P-CSCF that makes calls in real time.

use std::io::{Write, stdout};

use anyhow::{Result, ensure};
use clap::Args;

use super::args::DiameterArgs;
use crate::commands::local::Local;
use crate::commands::output;

#[derive(Args)]
pub(super) struct Options {
    /// The number of calls to make [default: no limit]
    #[arg(long)]
    calls: Option<u64>,
    /// The number of calls to start per second
    #[arg(long, default_value = "1")]
    rate: f64,
    /// The seed for all random choices
    #[arg(long, default_value = "1")]
    seed: u64,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    diameter: DiameterArgs,
    #[command(flatten)]
    local: Local,
}

impl Options {
    pub fn run(self) -> Result<()> {
        ensure!((0.001..=1e4).contains(&self.rate), "--rate must be from 0.001 to 10000");
        let mut pcscf = self.diameter.connect(&self.local)?;
        eprintln!("Making calls in real time. A report is printed when the last call has ended.");
        let report = simulator::make_ims_calls(
            &mut pcscf,
            self.calls.unwrap_or(u64::MAX),
            self.rate,
            self.seed,
        )?;
        if self.json {
            return output::print_json(&report);
        }
        let simulator::ImsReport { calls, refusals, aborts, .. } = report;
        Ok(writeln!(
            stdout(),
            "Of {calls} calls, {refusals} were refused and {aborts} lost their gates."
        )?)
    }
}
