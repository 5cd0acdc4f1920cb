//! The console's request handlers, one file for each page or group of pages.

pub(super) mod alerts;
pub(super) mod billing;
pub(super) mod call;
pub(super) mod calls;
pub(super) mod download;
pub(super) mod network;
pub(super) mod overview;
pub(super) mod pam;
pub(super) mod preferences;
mod search;
pub(super) mod sign_in;
