//! `rks console`: prints a sign-in link for the web console.

use std::io::{Write, stdout};

use anyhow::Result;
use clap::Args;
use serde_json::json;

use super::client::Target;
use super::output::{self, text};

#[derive(Args)]
pub(super) struct Console {
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

impl Console {
    pub fn run(self) -> Result<()> {
        let client = self.target.connect()?;
        let link = client.post("/v1/console/links", &json!({}))?;
        let url = format!("{}{}", client.url, text(&link["path"]));
        if self.json {
            return output::print_json(&json!({"url": url, "expires_at": link["expires_at"]}));
        }
        Ok(writeln!(stdout(), "{url}")?)
    }
}
