//! Posts each fraud alert to the operator's URL, with a signature, and retries until it is accepted.

use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use config::metrics::Metrics;
use config::{LiveSettings, Webhook};
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use store::alerts::{self, Alert};
use store::{Store, failures};
use tokio::time::sleep;
use tracing::warn;

const POLL: Duration = Duration::from_millis(250);
const DEADLINE: Duration = Duration::from_secs(10);

/// Never returns.
pub async fn run(store: &Store, live: &LiveSettings, metrics: &Metrics) {
    loop {
        let sent = deliver_one(store, live, metrics).await;
        if !sent.inspect_err(|error| failures::report("webhook", error)).unwrap_or(false) {
            sleep(POLL).await;
        }
    }
}

/// Returns whether an alert was delivered, in which case the next should be tried at once.
async fn deliver_one(store: &Store, live: &LiveSettings, metrics: &Metrics) -> Result<bool> {
    let Some(webhook) = live.borrow().fraud.webhook.clone() else { return Ok(false) };
    let Some(alert) = alerts::claim_for_webhook(store).await? else {
        return Ok(false);
    };
    let id = alert.id;
    let sent = tokio::task::spawn_blocking(move || post(&webhook, &alert)).await?;
    if let Err(error) = &sent {
        warn!("the webhook did not accept alert {id}: {}", config::describe(error));
    }
    metrics.webhooks.with(if sent.is_ok() { "delivered" } else { "failed" }).inc();
    alerts::record_delivery(store, id, sent.is_ok()).await?;
    Ok(sent.is_ok())
}

fn post(webhook: &Webhook, alert: &Alert) -> Result<()> {
    let body = serde_json::to_string(alert)?;
    // The time is signed too, so that a receiver can refuse a replayed request.
    let time = config::now().unix_ms() / 1000;
    let mut mac = Hmac::<Sha256>::new_from_slice(webhook.secret.expose().as_bytes())?;
    mac.update(format!("{time}.{body}").as_bytes());
    let signature = format!("t={time},v1={}", hex::encode(mac.finalize().into_bytes()));

    let config = ureq::Agent::config_builder().timeout_global(Some(DEADLINE)).max_redirects(0);
    let config = config.http_status_as_error(false).proxy(None).build();
    let request = webhook.trust.http_agent(config)?.post(webhook.url.expose());
    let response =
        request.content_type("application/json").header("Rks-Signature", signature).send(body);
    let response = response.map_err(|error| {
        anyhow!(error.to_string().replace(webhook.url.expose(), "the webhook's URL"))
    })?;
    ensure!(response.status().is_success(), "it answered {}", response.status());
    Ok(())
}
