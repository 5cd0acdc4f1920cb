//! Roles, and the authenticated caller who has one.

use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::token::TokenHash;
use crate::problem::Problem;

/// A token's role, which determines the routes that the token may use. `admin` may use every route.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    Billing,
    Fraud,
    Admin,
}

impl Role {
    pub(crate) fn as_str(self) -> &'static str {
        match self {
            Self::Billing => "billing",
            Self::Fraud => "fraud",
            Self::Admin => "admin",
        }
    }
}

// The roles that may use a route or a page.
pub(crate) const EVERYONE: &[Role] = &[Role::Billing, Role::Fraud, Role::Admin];
pub(crate) const FRAUD: &[Role] = &[Role::Fraud, Role::Admin];
pub(crate) const BILLING: &[Role] = &[Role::Billing, Role::Admin];
pub(crate) const ADMIN: &[Role] = &[Role::Admin];

/// The holder of the valid token that a request was made with.
#[derive(Clone)]
pub(crate) struct Caller {
    pub name: String,
    pub(super) role: String,
    pub hash: TokenHash,
}

impl Caller {
    pub fn has_any_role(&self, roles: &[Role]) -> bool {
        roles.iter().any(|role| role.as_str() == self.role)
    }

    pub fn forbidden(&self) -> Problem {
        Problem::new(
            StatusCode::FORBIDDEN,
            format!("a token with the role {} may not use this route", self.role),
        )
    }
}
