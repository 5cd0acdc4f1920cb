//! Checks FTP passwords, and locks an address out after repeated failures.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use argon2::password_hash::phc::PasswordHash;
use argon2::{Argon2, PasswordVerifier};
use config::{Ftp, Password, Settings};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use tracing::warn;

#[derive(Default)]
pub(super) struct Logins {
    /// The number of failed logins and the time of the last. They are counted by address and not by
    /// user, so that an attacker cannot lock an element out of its account.
    failures: Mutex<HashMap<IpAddr, (u32, Instant)>>,
    /// Serializes password checks. An Argon2 hash takes 19 MB of memory, and concurrent guesses
    /// must not get past the limit on failures.
    check_lock: tokio::sync::Mutex<()>,
    unknown_address_logged_at: Mutex<Option<Instant>>,
}

impl Logins {
    /// Checks a login. The error is the text of the reply to the client.
    pub async fn check(
        &self,
        name: &str,
        given: String,
        address: IpAddr,
        ftp: &Ftp,
        settings: &Settings,
    ) -> Result<(), &'static str> {
        let _guard = self.check_lock.lock().await;
        lock(&self.failures).retain(|_, (_, last)| last.elapsed() < Duration::from(ftp.lockout));
        if lock(&self.failures).get(&address).is_some_and(|(count, _)| *count >= ftp.failed_logins)
        {
            return Err("Too many failed logins from this address; try again later");
        }
        let user = settings.ftp_users.iter().find(|user| user.name == name);
        let fault = match user {
            None => "there is no such [[ftp.user]]",
            Some(user) if !user.may_come_from(address, &settings.elements) => {
                "the user may not come from this address"
            }
            Some(user) => {
                let password = user.password.clone();
                match tokio::task::spawn_blocking(move || matches(&password, &given)).await {
                    Ok(true) => return Ok(()),
                    _ => "the password is wrong",
                }
            }
        };
        let mut failures = lock(&self.failures);
        let (count, last) = failures.entry(address).or_insert((0, Instant::now()));
        (*count, *last) = (*count + 1, Instant::now());
        // An unknown name may be a password that was typed as the user name, so it is not logged.
        warn!(
            user = user.map(|user| user.name.as_str()),
            failures = *count,
            "FTP login from {address} refused: {fault}"
        );
        Err("Wrong user name or password")
    }

    /// Logs a connection from an address that no user may use, at most once in ten seconds.
    pub fn log_unknown_address(&self, address: IpAddr) {
        let mut logged_at = lock(&self.unknown_address_logged_at);
        if logged_at.is_none_or(|at| at.elapsed() > Duration::from_secs(10)) {
            *logged_at = Some(Instant::now());
            warn!("FTP from {address} refused; to accept it, give an [[ftp.user]] this `address`");
        }
    }
}

fn matches(password: &Password, given: &str) -> bool {
    match password {
        Password::Plain(expected) => {
            Sha256::digest(expected.expose()).ct_eq(&Sha256::digest(given)).into()
        }
        Password::Hashed(hash) => PasswordHash::new(hash.expose())
            .is_ok_and(|hash| Argon2::default().verify_password(given.as_bytes(), &hash).is_ok()),
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
