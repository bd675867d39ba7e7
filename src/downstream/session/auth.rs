//! Checks logins in constant time.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use ring::digest::{SHA256, digest};
use subtle::{Choice, ConstantTimeEq};

use crate::config::Credentials;

pub const DEFAULT_USER: &[u8] = b"default";

/// Compares digests, so that not even a length shows in the timing.
fn same(given: &[u8], known: &[u8]) -> Choice {
    digest(&SHA256, given).as_ref().ct_eq(digest(&SHA256, known).as_ref())
}

pub fn is_valid(users: &[Credentials], username: &[u8], password: &[u8]) -> bool {
    let matches = users.iter().map(|user| {
        let name = user.username.as_ref().map_or(DEFAULT_USER, String::as_bytes);
        same(username, name) & same(password, user.password.expose().as_bytes())
    });
    matches.fold(Choice::from(0), |any, this| any | this).into()
}

/// Keeps strangers from filling the log.
#[derive(Default)]
pub struct Complaints(Mutex<Option<Instant>>);

impl Complaints {
    const INTERVAL: Duration = Duration::from_secs(10);

    pub fn is_due(&self) -> bool {
        let mut last = self.0.lock();
        let due = last.is_none_or(|last| last.elapsed() > Self::INTERVAL);
        if due {
            *last = Some(Instant::now());
        }
        due
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Secret;

    #[test]
    fn a_password_works_only_for_its_own_user() {
        let user = |name: Option<&str>, password: &str| Credentials {
            username: name.map(Into::into),
            password: Secret::new(password.into()),
        };
        let users = [user(None, "one"), user(Some("repl"), "two")];
        assert!(is_valid(&users, b"default", b"one") && is_valid(&users, b"repl", b"two"));
        assert!(!is_valid(&users, b"default", b"two") && !is_valid(&users, b"repl", b"tw"));
    }
}
