//! Opens a connection with or without TLS, in the order that libpq tries for each `sslmode`.

use config::certificate_advice;
use sqlx::ConnectOptions;
use sqlx::postgres::{PgConnectOptions, PgSslMode};
use tokio_rustls::rustls;

use crate::error::Result;
use crate::finding::Finding;
use crate::types::Connection;

pub(crate) struct Transport {
    /// The options of the attempt that succeeded.
    pub options: PgConnectOptions,
    /// Why the connection does not use TLS although the server offered it.
    pub fallback: Option<Finding>,
}

pub(crate) async fn connect(server: &PgConnectOptions) -> Result<(Connection, Transport)> {
    let first = match server.connect().await {
        Ok(connection) => {
            return Ok((connection, Transport { options: server.clone(), fallback: None }));
        }
        Err(error) => error,
    };
    let failure = tls_failure(&first, server);
    let other_mode = match server.get_ssl_mode() {
        PgSslMode::Prefer if failure.is_some() || is_refused_by_hba(&first) => PgSslMode::Disable,
        PgSslMode::Allow if is_refused_by_hba(&first) => PgSslMode::Require,
        _ => return Err(failure.map_or(first.into(), Into::into)),
    };
    let options = server.clone().ssl_mode(other_mode);
    match options.connect().await {
        Ok(connection) => {
            let fallback = failure.map(|failure| {
                let detail = format!("the connection is not encrypted, because {}", failure.detail);
                Finding::warning("tls", detail, failure.remedy.unwrap_or_default())
            });
            Ok((connection, Transport { options, fallback }))
        }
        // The second attempt was refused too, so the first error is the one to report.
        Err(second) if is_refused_by_hba(&second) || matches!(second, sqlx::Error::Tls(_)) => {
            Err(failure.map_or(first.into(), Into::into))
        }
        Err(second) => Err(tls_failure(&second, server).map_or(second.into(), Into::into)),
    }
}

/// Whether `pg_hba.conf` may have refused the connection for having TLS, or for lacking it.
fn is_refused_by_hba(error: &sqlx::Error) -> bool {
    error.as_database_error().is_some_and(|error| error.code().as_deref() == Some("28000"))
}

fn tls_failure(error: &sqlx::Error, server: &PgConnectOptions) -> Option<Finding> {
    let (cause, remedy) = match error {
        sqlx::Error::Io(error) => match error.get_ref()?.downcast_ref::<rustls::Error>()? {
            cause @ rustls::Error::InvalidCertificate(_) => {
                (cause.to_string(), certificate_advice(server.get_host(), "sslrootcert"))
            }
            cause => (cause.to_string(), "see the server's log, which may say why".to_owned()),
        },
        sqlx::Error::Tls(cause) => (
            cause.to_string(),
            "check that the server has ssl = on, and check the files that the URL names".to_owned(),
        ),
        _ => return None,
    };
    Some(Finding::unsafe_("tls", format!("TLS failed: {cause}"), remedy))
}
