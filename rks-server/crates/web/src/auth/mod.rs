//! Authentication, roles and the audit log. The API and the console each apply them in a `guard`.

mod audit;
mod authenticator;
mod role;
pub(crate) mod session;
mod token;
mod wrong_tokens;

pub(crate) use self::audit::audit;
pub use self::authenticator::Authenticator;
pub(crate) use self::authenticator::INITIAL_ADMIN;
pub use self::role::Role;
pub(crate) use self::role::{ADMIN, BILLING, Caller, EVERYONE, FRAUD};
pub(crate) use self::token::TokenHash;
pub use self::token::{MIN_TOKEN_LENGTH, new_token};
