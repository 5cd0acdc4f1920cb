use std::io::{IsTerminal, Write, stdin, stdout};

use anyhow::{Result, anyhow, ensure};
use argon2::{Argon2, PasswordHasher};

/// The password comes from standard input, so that no list of processes or shell history has it.
pub(super) fn run() -> Result<()> {
    if stdin().is_terminal() {
        eprint!("Password (it will show): ");
    }
    let mut line = String::new();
    stdin().read_line(&mut line)?;
    let password = line.trim_end_matches(['\r', '\n']);
    ensure!(!password.is_empty(), "give the password on standard input");
    let hash = Argon2::default()
        .hash_password(password.as_bytes())
        .map_err(|error| anyhow!("cannot hash it: {error}"))?;
    Ok(writeln!(stdout(), "{hash}")?)
}
