//! Locking and the clock.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Ignores poisoning, because a panic under a lock stops the whole server.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(crate) fn now_ms() -> i64 {
    config::now().unix_ms()
}
