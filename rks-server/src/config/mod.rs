//! The configuration file. Every key is optional, and an unknown one is an error.

mod database;
mod elements;
mod export;
mod fraud;
mod ftp;
mod minutes;
mod numbering;
mod pam;
mod retention;
mod secret;
mod size;
mod text;
mod tls;
mod trust;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, anyhow};
use correlator::toml_file::{self, List, Mistake};
use correlator::{ClockSteps, Period, Rules, TimerSettings};
use em_codec::radius::RetransmitIds;
use serde::Deserialize;
use sqlx::postgres::PgConnectOptions;
use tokio_rustls::TlsAcceptor;
use toml::Spanned;

pub use self::elements::{Elements, Method};
pub use self::fraud::{Fraud, Webhook};
pub use self::ftp::{Ftp, FtpUser, Password};
pub use self::numbering::Numbering;
pub use self::pam::{Pam, PeerRole, PolicyServer, Transport, Verdict};
use self::retention::{Archive, Retention};
pub use self::secret::Secret;
pub use self::size::Size;
pub use self::text::{decode_text, read_text};
pub use self::trust::{Trust, certificate_advice};

/// The settings that SIGHUP replaces, as each part of the server sees them.
pub type Live = tokio::sync::watch::Receiver<Arc<Settings>>;

/// A configuration that has been checked, with the files that it names read.
pub struct Config {
    pub data_dir: Option<PathBuf>,
    /// The servers of which the primary is used. Empty for the embedded one.
    pub databases: Vec<PgConnectOptions>,
    pub postgres_bin: Option<PathBuf>,
    pub radius_listen: Vec<SocketAddr>,
    pub http: Http,
    pub log: Log,
    pub settings: Settings,
    /// The keys that need a restart, as they were written, to notice a change in them.
    fixed: toml::Table,
}

pub struct Settings {
    pub elements: Elements,
    pub numbering: Numbering,
    pub rules: Rules,
    pub retransmit: Retransmit,
    pub ftp: Option<Arc<Ftp>>,
    pub ftp_users: Vec<FtpUser>,
    pub ftp_tls: Option<TlsAcceptor>,
    pub retention: Retention,
    pub archive: Archive,
    pub http_tls: Option<TlsAcceptor>,
    pub exports: Vec<Arc<crate::export::Profile>>,
    pub fraud: Fraud,
    pub pam: Option<Arc<Pam>>,
    /// About the database's URLs.
    pub url_warnings: Vec<String>,
    minute_warnings: Vec<String>,
}

impl Settings {
    pub fn context<'a>(&'a self, steps: &'a ClockSteps) -> correlator::Context<'a> {
        correlator::Context::new(&self.rules, &self.elements, steps).with_plans(&self.elements)
    }

    /// What is valid, and probably not what the operator wants.
    pub fn warnings(&self) -> Vec<String> {
        let mut all = [self.url_warnings.as_slice(), &self.minute_warnings].concat();
        if self.rules.is_empty_file() {
            all.push("the rules file is empty, so only the built-in rules apply".to_owned());
        }
        if self.numbering.summary().is_empty() {
            all.push(
                "no numbering plan is set, so most numbers get no E.164 form, country or \
                 jurisdiction; add [numbering] with your country, such as country = \"US\""
                    .to_owned(),
            );
            let by_country = self.fraud.watch.rules().iter().filter(|rule| rule.needs_plan());
            all.extend(by_country.map(|rule| {
                format!(
                    "the fraud rule {:?} misses most calls abroad without [numbering]",
                    rule.name()
                )
            }));
        }
        all
    }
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

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Radius {
    listen: List<SocketAddr>,
}

impl Default for Radius {
    fn default() -> Self {
        Self { listen: List(vec![(Ipv4Addr::LOCALHOST, 1813).into()]) }
    }
}

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Http {
    pub listen: SocketAddr,
    tls_certificate: Option<PathBuf>,
    tls_key: Option<PathBuf>,
}

impl Default for Http {
    fn default() -> Self {
        Self { listen: (Ipv4Addr::LOCALHOST, 8813).into(), tls_certificate: None, tls_key: None }
    }
}

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Log {
    pub format: LogFormat,
    pub level: LogLevel,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LogLevel {
    Error,
    Warn,
    #[default]
    Info,
    Debug,
}

/// It repeats [`TimerSettings`], since with `serde(flatten)` a mistake would lose its line.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Correlation {
    settle: Option<Period>,
    incomplete_after: Option<Period>,
    unanswered_after: Option<Period>,
    answered_after: Option<Period>,
    gap_after: Option<Period>,
    max_duration: Option<Period>,
    rules: Option<PathBuf>,
}

/// How elements are asked for missing events.
#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Retransmit {
    pub attempts: u8,
    /// The wait after the first request. It doubles after each.
    pub backoff: Period,
    /// When a gap is given up, whether or not the element could be asked.
    pub lost_after: Period,
    time_attributes: [u8; 2],
    sequence_attributes: [u8; 2],
}

impl Default for Retransmit {
    fn default() -> Self {
        Self {
            // 1 + 2 + 4 + 8 s: an element that has the events answers the first request.
            attempts: 4,
            backoff: Period::from_seconds(1),
            // Long enough for an element to close and upload a file of what it could not send.
            lost_after: Period::from_seconds(3600),
            time_attributes: [33, 34],
            sequence_attributes: [35, 36],
        }
    }
}

impl Retransmit {
    pub fn ids(&self) -> RetransmitIds {
        RetransmitIds::new(self.time_attributes, self.sequence_attributes)
    }

    fn check(&self, text: &str) -> Result<(), Mistake> {
        let mut ids = [self.time_attributes, self.sequence_attributes].concat();
        ids.sort_unstable();
        ids.dedup();
        if ids.len() == 4 && ids[0] > 1 {
            return Ok(());
        }
        Err(Mistake::near(
            text,
            "_attributes",
            "the four retransmit attributes need four different numbers from 2 to 255",
        ))
    }
}

impl Config {
    /// Reads and checks a file, or gives the defaults. `DATABASE_URL` stands in for a missing URL.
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
        let fixed = fixed_keys(toml_file::parse(&text).map_err(in_file(path))?, file.ftp.as_ref());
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
                minute_warnings: minutes::warnings(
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
            fixed,
        })
    }

    /// The data directory alone, so that a command finds its server despite a mistake elsewhere.
    pub fn data_dir_in(path: &Path) -> Result<Option<PathBuf>> {
        let file: toml::Table = toml_file::parse(&read_text(path)?).map_err(in_file(path))?;
        Ok(file.get("data_dir").and_then(|value| Some(beside(path, Path::new(value.as_str()?)))))
    }

    /// The sections that differ from `running` and that only a restart applies.
    pub fn needs_restart(&self, running: &toml::Table) -> Vec<String> {
        let keys: std::collections::BTreeSet<_> = self.fixed.keys().chain(running.keys()).collect();
        keys.into_iter().filter(|key| self.fixed.get(*key) != running.get(*key)).cloned().collect()
    }

    pub fn fixed(&self) -> toml::Table {
        self.fixed.clone()
    }
}

impl Correlation {
    fn timers(&self) -> TimerSettings {
        let mut timers = TimerSettings::default();
        timers.settle = self.settle;
        timers.incomplete_after = self.incomplete_after;
        timers.unanswered_after = self.unanswered_after;
        timers.answered_after = self.answered_after;
        timers.gap_after = self.gap_after;
        timers.max_duration = self.max_duration;
        timers
    }
}

/// What a file says that only a restart applies, by the name of each key.
fn fixed_keys(mut file: toml::Table, ftp: Option<&Ftp>) -> toml::Table {
    let of_pam = pam::fixed_keys(&file);
    file.retain(|key, _| ["data_dir", "database", "radius", "http", "log"].contains(&key));
    file.extend(ftp.map(|ftp| ("ftp.listen".to_owned(), ftp.listen.to_string().into())));
    file.extend(of_pam);
    file
}

/// A path in the file means the same wherever the server is started from.
fn beside(file: &Path, relative: &Path) -> PathBuf {
    file.parent().unwrap_or(file).join(relative)
}

/// Puts the file's name before a mistake's line.
pub fn in_file(path: &Path) -> impl Fn(Mistake) -> anyhow::Error {
    move |mistake| anyhow!("{}, {mistake}", path.display())
}
