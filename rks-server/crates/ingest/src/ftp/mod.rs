//! The FTP server, to which elements push files (TS 101 909-10 clause 14.2).
//!
//! libunftp implements the protocol, but clients reach it only through a proxy that owns the
//! sockets. Without the proxy, libunftp would connect to any address that PORT names, read a line
//! of any length, panic on a failed TLS handshake, and refuse a file without giving the reason.
//!
//! - `server` accepts connections, and starts a `session` for each.
//! - `session` is the proxy for the control connection, and `data` for the data connections.
//! - `upstream` is the proxy's loopback connection to libunftp.
//! - `backend` is what libunftp calls to log a user in and to store a file. It checks passwords
//!   with `logins`, and journals files without writing them to disk.

mod backend;
mod data;
mod logins;
mod reply;
mod server;
mod session;
mod upstream;

pub use self::server::{Server, bind};
