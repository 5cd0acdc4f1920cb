use std::io::{Write, stderr, stdout};

use anyhow::Result;
use clap::Subcommand;
use config::Name;
use serde_json::json;
use web::Role;

use super::client::Common;
use super::output::{self, text};

#[derive(Subcommand)]
pub(super) enum Token {
    /// Make a token, and print it this once
    Create {
        /// Whose it is, as the audit log will say
        name: Name,
        /// Which routes it reaches
        #[arg(long)]
        role: Role,
        #[command(flatten)]
        common: Common,
    },
    /// List the tokens, without their secrets
    List(Common),
    /// Make a token useless at once
    Revoke {
        /// As it was created
        name: Name,
        #[command(flatten)]
        common: Common,
    },
}

impl Token {
    pub fn run(self) -> Result<()> {
        let (Self::Create { common, .. } | Self::List(common) | Self::Revoke { common, .. }) =
            &self;
        let client = common.target.connect()?;
        let answer = match &self {
            Self::Create { name, role, .. } => {
                client.post("/v1/tokens", &json!({"name": name, "role": role}))?
            }
            Self::List(_) => {
                json!({"items": client.list("/v1/tokens", &[], usize::MAX)?.0, "next": null})
            }
            Self::Revoke { name, .. } => client.delete(&format!("/v1/tokens/{name}"), &[])?,
        };
        match &self {
            _ if common.json => output::print_json(&answer),
            Self::Create { .. } => {
                // The token alone goes to standard output, for `TOKEN=$(rks token create ...)`.
                writeln!(stderr(), "Keep this token: only its hash is stored.")?;
                Ok(writeln!(stdout(), "{}", text(&answer["token"]))?)
            }
            Self::List(_) => output::print_fields(
                [
                    ("NAME", "name"),
                    ("ROLE", "role"),
                    ("CREATED", "created_at"),
                    ("REVOKED", "revoked_at"),
                ],
                output::items(&answer["items"]),
            ),
            Self::Revoke { name, .. } => Ok(writeln!(stdout(), "The token {name} is revoked.")?),
        }
    }
}
