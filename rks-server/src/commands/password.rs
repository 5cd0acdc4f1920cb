//! `rks password`: hashes an FTP user's password with Argon2.

use std::io::{IsTerminal, Write, stdin, stdout};

use anyhow::{Result, anyhow, ensure};
use argon2::{Argon2, PasswordHasher};

/// Reads standard input, to keep the password out of the process list and the shell's history.
pub(super) fn run() -> Result<()> {
    if stdin().is_terminal() {
        eprint!("Password (visible as you type): ");
    }
    let mut line = String::new();
    stdin().read_line(&mut line)?;
    let password = line.trim_end_matches(['\r', '\n']);
    ensure!(!password.is_empty(), "no password was given on standard input");
    let hash = Argon2::default()
        .hash_password(password.as_bytes())
        .map_err(|error| anyhow!("cannot hash the password: {error}"))?;
    Ok(writeln!(stdout(), "{hash}")?)
}
