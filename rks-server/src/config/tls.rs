use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::crypto::aws_lc_rs;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};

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
    let chain = CertificateDer::pem_file_iter(certificate).and_then(Iterator::collect);
    let chain =
        chain.with_context(|| format!("cannot read the certificate {}", certificate.display()))?;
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
