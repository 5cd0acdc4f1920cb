//! Bearer tokens (RFC 6750), what each role may reach, and the audit log.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::{Arc, LazyLock, Mutex, PoisonError};
use std::time::Instant;

use anyhow::{Result, anyhow};
use axum::extract::{Request, State};
use axum::http::header::AUTHORIZATION;
use axum::http::{Extensions, Method, StatusCode};
use axum::middleware::Next;
use axum::response::Response;
use config::Secret;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use store::access::AuditedRequest;
use subtle::ConstantTimeEq;
use utoipa::ToSchema;

use super::wrong_tokens::WrongTokens;
use super::{Api, Problem, params};

/// A shorter admin token counts as guessable. Twenty random hex digits are 80 bits.
pub const MIN_TOKEN_LENGTH: usize = 20;

/// The name of the token that the server is started with.
pub(super) const FIRST_ADMIN: &str = "admin";

/// The audit log keeps this many bytes of a path, and of a body.
const AUDITED_BYTES: usize = 4096;

/// The API and the console's sign-in share one limit.
static WRONG_TOKENS: LazyLock<Mutex<WrongTokens>> = LazyLock::new(Mutex::default);

/// What a token is for. An admin reaches every route.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    Billing,
    Fraud,
    Admin,
}

impl Role {
    pub(super) fn as_str(self) -> &'static str {
        match self {
            Self::Billing => "billing",
            Self::Fraud => "fraud",
            Self::Admin => "admin",
        }
    }
}

// The roles that may use a route or a page.
pub(super) const EVERYONE: &[Role] = &[Role::Billing, Role::Fraud, Role::Admin];
pub(super) const FRAUD: &[Role] = &[Role::Fraud, Role::Admin];
pub(super) const BILLING: &[Role] = &[Role::Billing, Role::Admin];
pub(super) const ADMIN: &[Role] = &[Role::Admin];

/// A token has 256 random bits, so a fast hash keeps it safe.
#[derive(Clone, Copy)]
pub(super) struct TokenHash(pub [u8; 32]);

impl TokenHash {
    pub fn of(token: &str) -> Self {
        Self(Sha256::digest(token).into())
    }
}

/// Whose token a request came with.
#[derive(Clone)]
pub(super) struct Caller {
    pub name: String,
    role: String,
    pub hash: TokenHash,
}

impl Caller {
    pub fn has_one_of(&self, roles: &[Role]) -> bool {
        roles.iter().any(|role| role.as_str() == self.role)
    }

    pub fn forbidden(&self) -> Problem {
        Problem::new(
            StatusCode::FORBIDDEN,
            format!("a token with the role {} may not use this route", self.role),
        )
    }
}

pub fn new_token() -> Result<Secret> {
    let mut bytes = [0; 32];
    getrandom::fill(&mut bytes)
        .map_err(|error| anyhow!("the system gives no random numbers: {error}"))?;
    Ok(format!("rks_{}", hex::encode(bytes)).into())
}

impl Api {
    pub(super) async fn identify(&self, hash: TokenHash) -> Result<Option<Caller>> {
        if let Some(admin) = self.first_admin(hash) {
            return Ok(Some(admin));
        }
        let token = store::access::valid_token(&self.store, &hash.0).await?;
        Ok(token.map(|token| Caller { name: token.name, role: token.role, hash }))
    }

    /// Identifies a token that a client has sent, under the limit on wrong ones.
    ///
    /// A long token that is valid passes whatever else its address has sent. A short one cannot:
    /// if the right guess always got through, the limit would not slow anyone down.
    pub(super) async fn authenticate(
        &self,
        token: &str,
        request: &Extensions,
    ) -> Result<Option<Caller>, Problem> {
        let hash = TokenHash::of(token);
        // Every stored token is long.
        if token.len() >= MIN_TOKEN_LENGTH
            && let Some(caller) = self.identify(hash).await?
        {
            return Ok(Some(caller));
        }
        let peer = request.get::<SocketAddr>();
        let address = peer.map_or(Ipv4Addr::UNSPECIFIED.into(), |peer| peer.ip().to_canonical());
        let mut wrong = WRONG_TOKENS.lock().unwrap_or_else(PoisonError::into_inner);
        let now = Instant::now();
        if let Some(admin) = self.first_admin(hash).filter(|_| !wrong.is_limited(address, now)) {
            return Ok(Some(admin));
        }
        self.metrics.wrong_tokens.inc();
        let detail = "too many wrong tokens have come from this address; try again in a minute";
        (wrong.add(address, hash, now).then_some(None))
            .ok_or_else(|| Problem::new(StatusCode::TOO_MANY_REQUESTS, detail))
    }

    fn first_admin(&self, hash: TokenHash) -> Option<Caller> {
        bool::from(hash.0.ct_eq(&self.admin_token.0)).then(|| Caller {
            name: FIRST_ADMIN.to_owned(),
            role: Role::Admin.as_str().to_owned(),
            hash,
        })
    }
}

/// Lets a request through if its token has one of the roles, and logs it first.
pub(super) async fn guard(
    State((api, roles)): State<(Arc<Api>, &'static [Role])>,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let credentials =
        request.headers().get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    let Some((_, token)) = credentials.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
    else {
        return Err(Problem::unauthorized("send the header Authorization: Bearer TOKEN"));
    };
    let caller = api.authenticate(token.trim(), request.extensions()).await?;
    let caller = caller.ok_or_else(|| Problem::unauthorized("the token is not valid"))?;
    let is_allowed = caller.has_one_of(roles);
    let mut request = audit(&api, &caller, request, is_allowed).await?;
    if !is_allowed {
        return Err(caller.forbidden());
    }
    request.extensions_mut().insert(caller);
    Ok(next.run(request).await)
}

/// What cannot be logged is not done.
pub(super) async fn audit(
    api: &Api,
    caller: &Caller,
    request: Request,
    allowed: bool,
) -> Result<Request, Problem> {
    let (parts, mut body) = request.into_parts();
    let shown =
        |bytes: &[u8]| em_codec::escape(&bytes[..bytes.len().min(AUDITED_BYTES)]).into_owned();
    let mut text = None;
    match parts.uri.path() {
        // It tells nothing of subscribers, and is needed most when nothing can be written.
        "/v1/status" if allowed => return Ok(Request::from_parts(parts, body)),
        // Their bodies are whole files.
        "/v1/files" | "/v1/pam/attachments" => {}
        _ if parts.method == Method::GET => {}
        _ => {
            let bytes = params::read_body(body).await?;
            text = Some(shown(&bytes)).filter(|text| !text.is_empty());
            body = bytes.into();
        }
    }
    let peer = parts.extensions.get::<SocketAddr>();
    let asked = AuditedRequest {
        token: caller.name.clone(),
        role: caller.role.clone(),
        address: peer.map(|peer| peer.ip().to_canonical().to_string()).unwrap_or_default(),
        method: parts.method.to_string(),
        path: shown(parts.uri.path_and_query().map_or("", |path| path.as_str()).as_bytes()),
        body: text,
        allowed,
    };
    store::access::log_request(&api.store, &asked).await?;
    Ok(Request::from_parts(parts, body))
}
