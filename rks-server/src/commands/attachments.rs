//! `rks attachments`: manages the subscriber profiles that `rks` itself stores.

use std::fs::File;
use std::io::{Write, stdout};
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Subcommand;
use serde_json::{Value, json};

use super::client::Common;
use super::output::{self, text};

#[derive(Subcommand)]
pub(super) enum Attachments {
    /// Create or replace attachments from a CSV file
    Load {
        /// A CSV file with the columns address and logical_access_id, and optional limits such as
        /// uplink_kbps
        file: PathBuf,
        #[command(flatten)]
        common: Common,
    },
    /// List the attachments
    List {
        /// The maximum number of attachments to list
        #[arg(long, short = 'n', default_value = "100")]
        limit: std::num::NonZeroUsize,
        #[command(flatten)]
        common: Common,
    },
    /// Delete an attachment, and end the subscriber's calls
    Release {
        /// The subscriber's IPv4 address, or IPv6 address or prefix
        address: String,
        /// The realm of the address [default: the server's pam.ru.address_realm]
        #[arg(long)]
        realm: Option<String>,
        #[command(flatten)]
        common: Common,
    },
}

const ROUTE: &str = "/v1/pam/attachments";

impl Attachments {
    pub fn run(self) -> Result<()> {
        let (Self::Load { common, .. } | Self::List { common, .. } | Self::Release { common, .. }) =
            &self;
        let client = common.target.connect()?;
        let answer = match &self {
            Self::Load { file, .. } => {
                let mut csv =
                    File::open(file).with_context(|| format!("cannot read {}", file.display()))?;
                client.upload(ROUTE, &[], &mut csv).with_context(|| file.display().to_string())?
            }
            Self::List { limit, .. } => {
                let (items, next) = client.list(ROUTE, &[], limit.get())?;
                json!({"items": items, "next": next})
            }
            Self::Release { address, realm, .. } => {
                let address: String = form_urlencoded::byte_serialize(address.as_bytes()).collect();
                let query = Vec::from_iter(realm.clone().map(|realm| ("realm", realm)));
                client.delete(&format!("{ROUTE}/{address}"), &query)?
            }
        };
        match self {
            _ if common.json => output::print_json(&answer),
            Self::Load { .. } => {
                let [created, changed, unchanged] =
                    ["created", "changed", "unchanged"].map(|count| text(&answer[count]));
                Ok(writeln!(
                    stdout(),
                    "{created} created, {changed} changed, {unchanged} unchanged."
                )?)
            }
            Self::List { .. } => print_list(&answer),
            Self::Release { .. } => {
                Ok(writeln!(stdout(), "Released the attachment of {}.", text(&answer["address"]))?)
            }
        }
    }
}

fn print_list(page: &Value) -> Result<()> {
    let items = output::items(&page["items"]);
    output::print_rows(["ADDRESS", "REALM", "LINE", "USER", "KBIT/S UP/DOWN"], items, |item| {
        let profile = &item["profile"];
        let limits = output::items(&profile["qos_profiles"]).iter();
        let limits: Vec<_> = limits
            .map(|limit| {
                format!("{}/{}", text(&limit["uplink_kbps"]), text(&limit["downlink_kbps"]))
            })
            .collect();
        let [address, realm, line, user] = [
            &item["address"],
            &item["realm"],
            &profile["logical_access_id"],
            &profile["user_name"],
        ]
        .map(text);
        [address, realm, line, user, limits.join(", ")]
    })?;
    if !page["next"].is_null() {
        writeln!(stdout(), "There are more results. Raise --limit to see them.")?;
    }
    Ok(())
}
