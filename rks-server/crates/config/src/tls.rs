//! Loads the certificates and keys of the HTTPS and FTPS listeners.

use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::crypto::aws_lc_rs;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{Error, ServerConfig};

/// Reads a section's certificate chain and key, both in PEM, if the section sets them.
pub(super) fn load(
    section: &str,
    certificate: Option<&Path>,
    key: Option<&Path>,
) -> Result<Option<TlsAcceptor>> {
    let (certificate, key) = match (certificate, key) {
        (None, None) => return Ok(None),
        (Some(certificate), Some(key)) => (certificate, key),
        _ => bail!("[{section}] needs both `tls_certificate` and `tls_key`, or neither"),
    };
    let chain = certificates(certificate)?;
    // The parser's own message could quote a line of the key.
    let secret = PrivateKeyDer::from_pem_file(key).ok();
    let secret = secret.with_context(|| {
        format!("cannot read a private key in PEM format from {}", key.display())
    })?;
    let provider = Arc::new(aws_lc_rs::default_provider());
    let config =
        ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    let config = config.with_no_client_auth().with_single_cert(chain, secret);
    if let Err(Error::InvalidCertificate(cause)) = &config {
        let advice = certificate_advice("HOST", "each client's CA file");
        bail!("cannot use {}: {cause}. Remedy: {advice}", certificate.display());
    }
    let config = config.with_context(|| {
        format!(
            "cannot use the certificate {} with the key {}",
            certificate.display(),
            key.display()
        )
    })?;
    Ok(Some(Arc::new(config).into()))
}

pub(super) fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let all = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let all = all.with_context(|| format!("cannot read the certificate {}", path.display()))?;
    ensure!(!all.is_empty(), "{} contains no certificate in PEM format", path.display());
    Ok(all)
}

/// Explains how to make a certificate for `host` that rustls accepts. `setting` names the CA file.
pub fn certificate_advice(host: &str, setting: &str) -> String {
    let host = host.trim_matches(['[', ']']);
    let kind = if host.parse::<IpAddr>().is_ok() { "IP" } else { "DNS" };
    format!(
        "the server needs a current X.509 version 3 certificate with CA:FALSE and a subjectAltName, \
         and {setting} must contain that certificate or its issuer's certificate. \
         To create one, run \
         `openssl req -x509 -newkey rsa:2048 -nodes -days 825 -keyout server.key -out server.crt \
         -subj /CN=server -addext subjectAltName={kind}:{host} -addext basicConstraints=critical,CA:FALSE`"
    )
}
