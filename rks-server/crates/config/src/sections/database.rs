//! The `[database]` section and its URLs.
//!
//! sqlx ignores unknown parameters and logs their values, so it is given only the parameters that
//! it knows. No message in this file quotes a value, because any value may be a secret.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use correlator::toml_file::{List, Mistake};
use serde::Deserialize;
use sqlx::postgres::{PgConnectOptions, PgSslMode};
use toml::Spanned;
use tracing::subscriber::{NoSubscriber, with_default};

use crate::errors::describe;
use crate::secret::Secret;
use crate::text::in_file;

const BAD_URL: &str = "the database URL must look like postgres://user:password@host:5432/name, \
                    with any of @ / ? # & in a name or password percent-encoded";

/// The parameters that are passed to sqlx unchanged.
const PASSED_TO_SQLX: [&str; 9] = [
    "host",
    "hostaddr",
    "port",
    "dbname",
    "user",
    "password",
    "application_name",
    "options",
    "statement-cache-capacity",
];

/// libpq's security parameters that sqlx does not support. Each has its environment variable, and
/// the values that require no protection and can therefore be accepted.
const UNSUPPORTED: [(&str, &str, &[&str]); 8] = [
    ("channel_binding", "PGCHANNELBINDING", &["disable", "prefer"]),
    ("gssencmode", "PGGSSENCMODE", &["disable", "prefer"]),
    ("require_auth", "PGREQUIREAUTH", &[]),
    ("requirepeer", "PGREQUIREPEER", &[]),
    ("sslcertmode", "PGSSLCERTMODE", &["allow"]),
    ("sslcrl", "PGSSLCRL", &[]),
    ("sslcrldir", "PGSSLCRLDIR", &[]),
    ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION", &["TLSv1", "TLSv1.1", "TLSv1.2"]),
];

/// libpq's TLS parameters that can be ignored without loss of protection.
const IGNORED: [&str; 6] = [
    "sslpassword",
    "sslcompression",
    "sslsni",
    "sslnegotiation",
    "sslkeylogfile",
    "ssl_max_protocol_version",
];

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Section {
    url: Option<Spanned<List<Secret>>>,
    pub bin_dir: Option<PathBuf>,
}

impl Section {
    /// The servers, and warnings about their URLs.
    pub fn load(&self, path: &Path, text: &str) -> Result<(Vec<PgConnectOptions>, Vec<String>)> {
        let mut warnings = Vec::new();
        let servers: Result<_> = match &self.url {
            Some(urls) => {
                let all = urls.get_ref().0.iter().map(|url| parse(url.expose(), &mut warnings));
                all.collect::<Result<_>>().map_err(|error| {
                    in_file(path)(Mistake::at(text, urls.span(), describe(&error)))
                })
            }
            None => (env_var("DATABASE_URL").iter())
                .map(|url| parse(url, &mut warnings).context("DATABASE_URL"))
                .collect(),
        };
        warnings.dedup();
        Ok((servers?, warnings))
    }
}

fn parse(url: &str, warnings: &mut Vec<String>) -> Result<PgConnectOptions> {
    let (base, query) = url.split_once('?').unwrap_or((url, ""));
    let place = base.strip_prefix("postgres://").or(base.strip_prefix("postgresql://"));
    let name = place.context(BAD_URL)?.split_once('/').map_or("", |(_, name)| name);
    // A password with an unencoded separator would be split there, and shown as the address.
    ensure!(!name.contains('@') && !url.contains('#'), BAD_URL);

    let mut passed = form_urlencoded::Serializer::new(String::new());
    let mut security = BTreeMap::new();
    let mut follows_secret = false;
    for (index, pair) in query.split('&').filter(|pair| !pair.is_empty()).enumerate() {
        let (key, value) = form_urlencoded::parse(pair.as_bytes()).next().context(BAD_URL)?;
        ensure!(!key.contains('@'), BAD_URL);
        match security_parameter(&key, &value) {
            Some((key, value)) => _ = security.insert(key, value.to_owned()),
            None if PASSED_TO_SQLX.contains(&&*key) || key.starts_with("options[") => {
                passed.append_pair(&key, &value);
            }
            // rks always looks for the primary.
            None if key == "target_session_attrs"
                && ["any", "primary", "read-write"].contains(&&*value) => {}
            None => {
                // A parameter after a password may be the rest of a password that contains `&`.
                let is_known = IGNORED.contains(&&*key);
                let shown = if is_known || (!follows_secret && pair.contains('=')) {
                    format!("{key:?}")
                } else {
                    format!("number {}", index + 1)
                };
                let is_about_tls = ["ssl", "tls"].iter().any(|s| key.to_lowercase().contains(s))
                    || ["require", "verify-ca", "verify-full"].contains(&&*value);
                ensure!(
                    is_known || !is_about_tls,
                    "the database URL's parameter {shown} is unknown, and looks like a TLS \
                     setting; use sslmode, sslrootcert, sslcert or sslkey"
                );
                warnings.push(format!("the database URL's parameter {shown} is ignored"));
            }
        }
        follows_secret |= key.contains("password") || key.contains("secret");
    }

    // sqlx's error could quote the password, and its log could quote a line of `.pgpass`.
    let url = format!("{base}?{}", passed.finish());
    let options = with_default(NoSubscriber::new(), || url.parse().ok()).context(BAD_URL)?;
    apply_security(options, &security, warnings)
}

/// Translates a security parameter to libpq's name and value. Returns `None` for other parameters.
fn security_parameter<'a>(key: &str, value: &'a str) -> Option<(&'static str, &'a str)> {
    Some(match (key, value) {
        ("ssl", "true") | ("requiressl", "1") => ("sslmode", "require"),
        ("ssl", "false") | ("requiressl", "0") => ("sslmode", "prefer"),
        ("sslmode" | "ssl-mode", _) => ("sslmode", value),
        ("sslrootcert" | "ssl-root-cert" | "ssl-ca", _) => ("sslrootcert", value),
        ("sslcert" | "ssl-cert", _) => ("sslcert", value),
        ("sslkey" | "ssl-key", _) => ("sslkey", value),
        _ => (UNSUPPORTED.iter().find(|(name, ..)| *name == key)?.0, value),
    })
}

/// Applies the security parameters as libpq does, or refuses them.
fn apply_security(
    mut options: PgConnectOptions,
    given: &BTreeMap<&str, String>,
    warnings: &mut Vec<String>,
) -> Result<PgConnectOptions> {
    let setting = |key: &str, name: &str| {
        given.get(key).cloned().or_else(|| env_var(name)).filter(|value| !value.is_empty())
    };
    for (key, name, harmless) in UNSUPPORTED {
        ensure!(
            setting(key, name).is_none_or(|value| harmless.contains(&value.as_str())),
            "rks does not support this setting of {key} (or {name}); remove it, and verify the \
             server with sslmode=verify-full"
        );
    }
    let mode = setting("sslmode", "PGSSLMODE").map(|mode| mode.parse::<PgSslMode>());
    let mut mode = mode.transpose().ok().context(
        "sslmode (or PGSSLMODE) must be disable, allow, prefer, require, verify-ca or verify-full",
    )?;
    match (setting("sslrootcert", "PGSSLROOTCERT"), mode) {
        (None, _) | (_, Some(PgSslMode::Disable)) => {}
        (Some(root), None | Some(PgSslMode::VerifyFull)) if root == "system" => {
            // sqlx already trusts the public authorities, and would treat "system" as a file name.
            options = options.ssl_root_cert_from_pem(Vec::new());
            mode = Some(PgSslMode::VerifyFull);
        }
        (Some(root), _) if root == "system" => {
            bail!("sslrootcert=system needs sslmode=verify-full")
        }
        (Some(_), None | Some(PgSslMode::Allow | PgSslMode::Prefer)) => warnings.push(
            "the database's sslrootcert is not used; add sslmode=verify-full to the URL".to_owned(),
        ),
        (Some(root), Some(asked)) => {
            let pem =
                std::fs::read(&root).context("cannot read the file that sslrootcert names")?;
            let has_certificate = String::from_utf8_lossy(&pem).contains("BEGIN CERTIFICATE");
            ensure!(has_certificate, "the file that sslrootcert names holds no certificate in PEM");
            options = options.ssl_root_cert(root);
            if matches!(asked, PgSslMode::Require) {
                mode = Some(PgSslMode::VerifyCa);
            }
        }
    }
    if let Some(certificate) = given.get("sslcert") {
        options = options.ssl_client_cert(certificate);
    }
    if let Some(key) = given.get("sslkey") {
        options = options.ssl_client_key(key);
    }
    // A key that cannot be read matters only if the server offers TLS, and is reported then.
    let key = setting("sslkey", "PGSSLKEY").and_then(|key| std::fs::read_to_string(key).ok());
    ensure!(
        matches!(mode, Some(PgSslMode::Disable))
            || !key.is_some_and(|pem| pem.contains("ENCRYPTED")),
        "rks cannot read an encrypted sslkey; decrypt it with `openssl pkey -in OLD -out NEW`"
    );
    Ok(options.ssl_mode(mode.unwrap_or_default()))
}

fn env_var(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}
