//! Our own certificates, and those that we trust.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::crypto::aws_lc_rs;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{ClientConfig, RootCertStore, ServerConfig};
use ureq::tls::{Certificate, RootCerts, TlsConfig};

/// Reads a section's certificate chain and key, both in PEM, if it names them.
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
    let secret = secret
        .with_context(|| format!("cannot read a private key in PEM from {}", key.display()))?;
    let provider = Arc::new(aws_lc_rs::default_provider());
    let config =
        ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    let config = config.with_no_client_auth().with_single_cert(chain, secret);
    let config = config.with_context(|| {
        format!("{} and {} do not make a pair", certificate.display(), key.display())
    })?;
    Ok(Some(Arc::new(config).into()))
}

/// The authorities that a peer's certificate may come from: those in a file, or else Mozilla's.
#[derive(Clone, Default)]
pub struct Trust(Option<Vec<CertificateDer<'static>>>);

impl Trust {
    pub fn load(ca_file: Option<&Path>) -> Result<Self> {
        ca_file.map(certificates).transpose().map(Self)
    }

    pub fn for_http(&self) -> TlsConfig {
        let own = |certificate: &CertificateDer<'_>| Certificate::from_der(certificate).to_owned();
        let roots = self.0.as_ref().map_or(RootCerts::WebPki, |all| all.iter().map(own).into());
        TlsConfig::builder().root_certs(roots).build()
    }

    pub fn for_ftp(&self) -> Result<Arc<ClientConfig>> {
        let mut roots = RootCertStore::empty();
        match &self.0 {
            Some(all) => all.iter().try_for_each(|certificate| roots.add(certificate.clone()))?,
            None => roots.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned()),
        }
        let builder = ClientConfig::builder_with_provider(Arc::new(aws_lc_rs::default_provider()));
        let builder = builder.with_safe_default_protocol_versions()?;
        Ok(Arc::new(builder.with_root_certificates(roots).with_no_client_auth()))
    }
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let all = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let all = all.with_context(|| format!("cannot read the certificate {}", path.display()))?;
    ensure!(!all.is_empty(), "{} holds no certificate in PEM", path.display());
    Ok(all)
}
