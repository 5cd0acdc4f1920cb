//! The configuration, and the few other things that every part of the server shares: metrics,
//! wake-up signals, search filters, the wall clock and durable files.
//!
//! `load` reads the configuration file into a [`Config`]. Each module in `sections` declares and
//! checks one section of the file. The part that SIGHUP reloads is [`Settings`], which the rest of
//! the server reads through [`LiveSettings`].
//!
//! This crate is an internal layer of the `rks` binary. It is not a public interface.

#![allow(missing_docs, reason = "internal items are documented where their names are not enough")]

mod clock;
pub mod durable;
mod errors;
pub mod filter;
mod load;
pub mod metrics;
mod minutes;
mod name;
mod secret;
mod sections;
mod settings;
mod signals;
mod size;
mod text;
mod tls;
mod trust;

pub use self::clock::now;
pub use self::errors::describe;
pub use self::load::Config;
pub use self::name::Name;
pub use self::secret::Secret;
pub use self::sections::elements::{Elements, Method, Sender};
pub use self::sections::export;
pub use self::sections::fraud::{Fraud, Webhook};
pub use self::sections::ftp::{Ftp, FtpUser, Password};
pub use self::sections::log::{Log, LogFormat, LogLevel};
pub use self::sections::numbering::Numbering;
pub use self::sections::pam::{Pam, Peer, PeerRole, Permission, PolicyServer, Ru, Transport};
pub use self::sections::retransmit::Retransmit;
pub use self::settings::{LiveSettings, Settings};
pub use self::signals::Signals;
pub use self::size::Size;
pub use self::text::{decode_text, in_file, read_text};
pub use self::tls::certificate_advice;
pub use self::trust::Trust;
