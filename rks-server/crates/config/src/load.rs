//! Reads and checks the configuration file. Every key is optional, and an unknown one is an error.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use correlator::{Rules, toml_file};
use serde::Deserialize;
use sqlx::postgres::PgConnectOptions;
use toml::Spanned;

use crate::sections::correlation::Correlation;
use crate::sections::elements::{self, Elements};
use crate::sections::ftp::Ftp;
use crate::sections::listeners::{Http, Radius};
use crate::sections::log::Log;
use crate::sections::retention::{Archive, Retention};
use crate::sections::retransmit::Retransmit;
use crate::sections::{database, export, fraud, numbering, pam};
use crate::settings::Settings;
use crate::text::{beside, in_file, read_text};
use crate::{minutes, tls};

/// A checked configuration, including the contents of the files that it refers to.
pub struct Config {
    pub data_dir: Option<PathBuf>,
    /// The servers among which `rks` looks for the primary. Empty for the embedded database.
    pub databases: Vec<PgConnectOptions>,
    pub postgres_bin: Option<PathBuf>,
    pub radius_listen: Vec<SocketAddr>,
    pub http: Http,
    pub log: Log,
    pub settings: Settings,
    /// The keys that need a restart, as they were written, so that a reload can detect changes.
    restart_keys: toml::Table,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct File {
    data_dir: Option<PathBuf>,
    database: database::Section,
    radius: Radius,
    http: Http,
    log: Log,
    element: Vec<Spanned<elements::Entry>>,
    numbering: numbering::Section,
    correlation: Correlation,
    retransmit: Retransmit,
    ftp: Option<Ftp>,
    retention: Retention,
    archive: Archive,
    export: Vec<Spanned<export::Section>>,
    fraud: fraud::Section,
    pam: Option<pam::Section>,
}

impl Config {
    /// Reads and checks a file. Without a file, returns the defaults. `DATABASE_URL` is used if
    /// `database.url` is not set.
    pub fn load(path: Option<&Path>) -> Result<Self> {
        let text = path.map(read_text).transpose()?.unwrap_or_default();
        let path = path.unwrap_or(Path::new(""));
        let file: File = toml_file::parse(&text).map_err(in_file(path))?;
        file.retransmit.check(&text).map_err(in_file(path))?;
        file.retention.check(&file.archive, &text).map_err(in_file(path))?;
        let beside = |relative: &PathBuf| beside(path, relative);
        let tls = |section, certificate: &Option<PathBuf>, key: &Option<PathBuf>| {
            let (certificate, key) = (certificate.as_ref().map(beside), key.as_ref().map(beside));
            tls::load(section, certificate.as_deref(), key.as_deref())
        };

        let rules = match file.correlation.rules.as_ref().map(beside) {
            Some(rules) => Rules::parse(&read_text(&rules)?).map_err(in_file(&rules))?,
            None => Rules::builtin(),
        };
        let restart_keys =
            restart_keys(toml_file::parse(&text).map_err(in_file(path))?, file.ftp.as_ref());
        let ftp = file.ftp.clone().unwrap_or_default();
        let http_tls = tls("http", &file.http.tls_certificate, &file.http.tls_key)?;
        let mut numbering = file.numbering.load(&text).map_err(in_file(path))?;
        let (databases, url_warnings) = file.database.load(path, &text)?;
        Ok(Self {
            data_dir: file.data_dir.as_ref().map(beside),
            databases,
            postgres_bin: file.database.bin_dir.as_ref().map(beside),
            radius_listen: file.radius.listen.0,
            http: file.http,
            log: file.log,
            settings: Settings {
                elements: Elements::new(file.element, &mut numbering, &text)
                    .map_err(in_file(path))?,
                numbering,
                rules: rules.with_timers(&file.correlation.timers()),
                correlation_memory: file.correlation.memory(),
                minute_warnings: minutes::warnings::<File>(
                    path,
                    &text,
                    file.correlation.rules.as_ref().map(beside).as_deref(),
                )?,
                retransmit: file.retransmit,
                ftp_users: ftp.users(&text).map_err(in_file(path))?,
                ftp_tls: tls("ftp", &ftp.tls_certificate, &ftp.tls_key)?,
                http_tls,
                exports: export::load(file.export, path, &text)?,
                fraud: file.fraud.load(path, &text)?,
                pam: (file.pam.map(|pam| pam.load(&text).map(Arc::new)).transpose())
                    .map_err(in_file(path))?,
                ftp: file.ftp.map(Arc::new),
                retention: file.retention,
                archive: Archive {
                    folder: file.archive.folder.as_ref().map(beside),
                    ..file.archive
                },
                url_warnings,
            },
            restart_keys,
        })
    }

    /// Reads only `data_dir`, so that a command finds its server even if another key is invalid.
    pub fn data_dir_in(path: &Path) -> Result<Option<PathBuf>> {
        let file: toml::Table = toml_file::parse(&read_text(path)?).map_err(in_file(path))?;
        Ok(file.get("data_dir").and_then(|value| Some(beside(path, Path::new(value.as_str()?)))))
    }

    /// The sections that differ from `running` and that take effect only at a restart.
    pub fn needs_restart(&self, running: &toml::Table) -> Vec<String> {
        let keys: std::collections::BTreeSet<_> =
            self.restart_keys.keys().chain(running.keys()).collect();
        keys.into_iter()
            .filter(|key| self.restart_keys.get(*key) != running.get(*key))
            .cloned()
            .collect()
    }

    /// The keys that take effect only at a restart, for a later call to [`Self::needs_restart`].
    pub fn fixed(&self) -> toml::Table {
        self.restart_keys.clone()
    }
}

/// Selects the keys of a file that take effect only at a restart.
fn restart_keys(mut file: toml::Table, ftp: Option<&Ftp>) -> toml::Table {
    let of_pam = pam::restart_keys(&file);
    file.retain(|key, _| ["data_dir", "database", "radius", "http", "log"].contains(&key));
    file.extend(ftp.map(|ftp| ("ftp.listen".to_owned(), ftp.listen.to_string().into())));
    file.extend(of_pam);
    file
}
