//! A client of a running server's HTTP API, and the flags that select the server.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use clap::Args;
use config::{Secret, Trust};
use serde_json::Value;
use ureq::http::Response;
use ureq::tls::TlsConfig;
use ureq::{Agent, RequestBuilder};

use super::local::Local;
use super::output::text;

/// The server to call: the local server, unless a URL is given.
#[derive(Args)]
#[command(next_help_heading = "Server")]
pub(super) struct Target {
    /// The URL of the server [default: the local server]. Set RKS_TOKEN to an API token for it
    #[arg(long, env = "RKS_URL")]
    url: Option<String>,
    /// A PEM file with the certificate of the server at --url, or of its certificate authority
    #[arg(long, env = "RKS_CA_FILE", value_name = "FILE")]
    ca_file: Option<PathBuf>,
    #[command(flatten)]
    local: Local,
}

pub(super) struct Client {
    agent: Agent,
    pub url: String,
    token: Secret,
}

/// An error response from the server.
#[derive(Debug, thiserror::Error)]
#[error("{detail}")]
pub(super) struct ApiError {
    pub status: u16,
    detail: String,
}

impl Target {
    pub fn local(&self) -> &Local {
        &self.local
    }

    pub fn has_url(&self) -> bool {
        self.url.is_some()
    }

    pub fn connect(&self) -> Result<Client> {
        let data_dir = self.local.data_dir()?;
        let given =
            std::env::var("RKS_TOKEN").ok().filter(|token| !token.is_empty()).map(Secret::from);
        let local = || -> Result<_> { Ok(data_dir.addresses()?.map(|addresses| addresses.url)) };
        let url = match &self.url {
            Some(url) if url.contains("://") => url.trim_end_matches('/').to_owned(),
            Some(address) => format!("http://{address}"),
            None => local()?.with_context(|| {
                let folder = data_dir.path().display();
                format!(
                    "no server is running from {folder}: start `rks serve`, \
                     or use --data-dir or --url"
                )
            })?,
        };
        // The local token is never sent to another server.
        let token = match given {
            None if local().is_ok_and(|local| local.as_ref() == Some(&url)) => {
                data_dir.existing_token()?
            }
            given => given,
        };
        let token = token.context("no token was found: set RKS_TOKEN")?;
        let config = Agent::config_builder().http_status_as_error(false).max_redirects(0);
        let config = config
            .timeout_connect(Some(Duration::from_secs(5)))
            .timeout_recv_response(Some(Duration::from_secs(660)));
        let agent = match self.url {
            Some(_) => Trust::load(self.ca_file.as_deref())?.http_agent(config.build())?,
            // The address belongs to this host, and the server's certificate rarely names it.
            None => config
                .proxy(None)
                .tls_config(TlsConfig::builder().disable_verification(true).build())
                .build()
                .into(),
        };
        Ok(Client { agent, url, token })
    }
}

impl Client {
    pub fn get(&self, path: &str, query: &[(&str, String)]) -> Result<Value> {
        self.read(self.request(Agent::get, path, query).call())
    }

    pub fn post(&self, path: &str, body: &Value) -> Result<Value> {
        self.read(self.request(Agent::post, path, &[]).send_json(body))
    }

    pub fn delete(&self, path: &str, query: &[(&str, String)]) -> Result<Value> {
        self.read(self.request(Agent::delete, path, query).call())
    }

    /// Uses `Expect: 100-continue`, so that a refusal arrives as a response, not as a broken pipe.
    pub fn upload(
        &self,
        path: &str,
        query: &[(&str, String)],
        body: &mut dyn std::io::Read,
    ) -> Result<Value> {
        let request = self.request(Agent::post, path, query).header("Expect", "100-continue");
        self.read(request.send(ureq::SendBody::from_reader(body)))
    }

    /// Fetches up to `limit` items of a paginated list. Also returns the cursor of the next page.
    pub fn list(
        &self,
        path: &str,
        query: &[(&str, String)],
        limit: usize,
    ) -> Result<(Vec<Value>, Value)> {
        let (mut items, mut next) = (Vec::new(), Value::Null);
        loop {
            let mut query = query.to_vec();
            query.push(("limit", (limit - items.len()).min(1000).to_string()));
            query.extend(next.as_str().map(|next| ("after", next.to_owned())));
            let mut page = self.get(path, &query)?;
            items.append(page["items"].as_array_mut().context("the response is not a list")?);
            next = page["next"].take();
            if next.is_null() || items.len() >= limit {
                return Ok((items, next));
            }
        }
    }

    fn request<B>(
        &self,
        method: fn(&Agent, String) -> RequestBuilder<B>,
        path: &str,
        query: &[(&str, String)],
    ) -> RequestBuilder<B> {
        method(&self.agent, format!("{}{path}", self.url))
            .header("Authorization", format!("Bearer {}", self.token.expose()))
            .query_pairs(query.iter().map(|(name, value)| (*name, value.as_str())))
    }

    fn read(&self, response: Result<Response<ureq::Body>, ureq::Error>) -> Result<Value> {
        let mut response =
            response.with_context(|| format!("cannot reach the server at {}", self.url))?;
        let status = response.status();
        let body: Result<Value, _> = response.body_mut().with_config().limit(1 << 30).read_json();
        match body {
            Ok(body) if status.is_success() => Ok(body),
            Ok(problem) => {
                Err(ApiError { status: status.as_u16(), detail: text(&problem["detail"]) }.into())
            }
            Err(_) => bail!(
                "{} returned {status} without a valid JSON body; is it an rks server?",
                self.url
            ),
        }
    }
}

// The flags of a subcommand that calls the API and prints the response.
#[derive(Args)]
pub(super) struct Common {
    /// Print JSON
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub target: Target,
}
