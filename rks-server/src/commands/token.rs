//! `rks token`: creates, lists and revokes API tokens.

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
    /// Create a token and print it. The token cannot be shown again
    Create {
        /// A name for the token, which identifies its requests in the audit log
        name: Name,
        /// The role, which determines the API routes that the token can use
        #[arg(long)]
        role: Role,
        #[command(flatten)]
        common: Common,
    },
    /// List the tokens, without their secrets
    List(Common),
    /// Revoke a token with immediate effect
    Revoke {
        /// The name of the token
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
                writeln!(
                    stderr(),
                    "Save this token now. It cannot be shown again, because only its hash is stored."
                )?;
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
            Self::Revoke { name, .. } => Ok(writeln!(stdout(), "Revoked the token {name}.")?),
        }
    }
}
