//! The start-up message: the addresses that the server listens on, and some commands to try.

use std::io::Write;
use std::path::PathBuf;

use config::{Config, LogFormat};
use tracing::info;

use crate::data_dir::{Addresses, DataDir};

pub(super) struct Banner<'a> {
    pub addresses: &'a Addresses,
    pub data_dir: &'a DataDir,
    pub config: &'a Config,
    /// `None` if the token came from the environment.
    pub token_file: Option<PathBuf>,
}

impl Banner<'_> {
    pub fn show(&self) {
        let Self { addresses, data_dir, config, .. } = self;
        let radius =
            addresses.radius.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ");
        let url = &addresses.url;
        let database = match config.databases.as_slice() {
            [] => format!("embedded, in {}", data_dir.path().join("postgres").display()),
            servers => servers.iter().map(store::address).collect::<Vec<_>>().join(" or "),
        };
        // A program that parses the JSON log would fail on plain text.
        if config.log.format == LogFormat::Json {
            return info!(
                radius,
                http = url,
                ftp = addresses.ftp.map(|ftp| ftp.to_string()),
                diameter = addresses.diameter.map(|diameter| diameter.to_string()),
                database,
                "ready"
            );
        }
        let senders = match config.settings.elements.listed() {
            0 => "loopback senders only, until the configuration lists an [[element]]".to_owned(),
            count => format!("configured elements: {count}"),
        };
        let token = (self.token_file.as_ref()).map_or("$RKS_ADMIN_TOKEN".to_owned(), |file| {
            format!("$(cat {})", quoted(&file.to_string_lossy()))
        });
        let rks = quoted(&std::env::args().next().unwrap_or_else(|| "rks".to_owned()));
        let dir_flag = if data_dir.is_default() {
            String::new()
        } else {
            format!(" --data-dir {}", quoted(&data_dir.path().to_string_lossy()))
        };
        let ftp = addresses.ftp.map(|ftp| format!("FTP       {ftp}\n  ")).unwrap_or_default();
        let diameter =
            addresses.diameter.map(|at| format!("Diameter  {at}\n  ")).unwrap_or_default();
        // Standard output may be closed, which must not stop the server.
        let _ = writeln!(
            std::io::stdout(),
            "rks {version} is ready.\n\n  \
             RADIUS    {radius} ({senders})\n  \
             HTTP      {url}\n  \
             {ftp}{diameter}Database  {database}\n\n\
             Try:\n  \
             {rks} status{dir_flag}\n  \
             {rks} console{dir_flag}     # prints a link to the web console\n  \
             {rks} simulate{dir_flag}    # adds simulated calls to this database\n  \
             {rks} cdrs{dir_flag}\n  \
             curl -H \"Authorization: Bearer {token}\" {url}/v1/feed\n",
            version = env!("CARGO_PKG_VERSION"),
        );
    }
}

/// Quotes a word for the shell, if necessary.
fn quoted(word: &str) -> String {
    let is_plain = word.chars().all(|c| c.is_ascii_alphanumeric() || "/._-".contains(c));
    if is_plain { word.to_owned() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}
