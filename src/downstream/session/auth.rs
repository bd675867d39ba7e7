//! Decides who is let in. A connection keeps the access that it has earned, and a reload never gives it more.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use ring::digest::{SHA256, digest};
use subtle::{Choice, ConstantTimeEq};

use crate::config::{self, Credentials, PemFile};

pub const DEFAULT_USER: &[u8] = b"default";

/// Compares digests, so that not even a length shows in the timing.
fn same(given: &[u8], known: &[u8]) -> Choice {
    digest(&SHA256, given).as_ref().ct_eq(digest(&SHA256, known).as_ref())
}

/// The user whose name and password these are. Every user is compared, in constant time.
fn find_user<'a>(users: &'a [Credentials], username: &[u8], password: &[u8]) -> Option<&'a Credentials> {
    users.iter().fold(None, |found, user| {
        let name = user.username.as_ref().map_or(DEFAULT_USER, String::as_bytes);
        let matches = same(username, name) & same(password, user.password.expose().as_bytes());
        found.or(bool::from(matches).then_some(user))
    })
}

/// What a connection has shown of itself.
pub struct Verified {
    encrypted: bool,
    /// The authorities that the client's certificate was checked against.
    client_ca: Option<PemFile>,
    /// True if the certificate alone was enough to let the client in when it connected.
    certified: bool,
    pub login: Option<Credentials>,
}

impl Verified {
    /// For a connection that was accepted under these settings.
    pub fn of_handshake(settings: &config::DownstreamConfig) -> Self {
        let client_ca = settings.tls.as_ref().and_then(|tls| tls.client_ca.clone());
        let certified = client_ca.is_some() && settings.users.is_empty();
        Self { encrypted: settings.tls.is_some(), client_ca, certified, login: None }
    }

    /// True if a reload has made the TLS settings stricter than this connection meets, before it got in. No command can
    /// make up for that.
    pub fn is_outdated(&self, settings: &config::DownstreamConfig) -> bool {
        let suffices = settings
            .tls
            .as_ref()
            .is_none_or(|tls| self.encrypted && (tls.client_ca.is_none() || tls.client_ca == self.client_ca));
        let got_in = self.login.is_some() || (self.certified && settings.users.is_empty());
        !suffices && !got_in
    }

    pub fn is_logged_in(&self, settings: &config::DownstreamConfig) -> bool {
        self.login.is_some() || (settings.users.is_empty() && !self.is_outdated(settings))
    }

    /// False if no user has that name and password. An earlier login then stands.
    pub fn log_in(&mut self, settings: &config::DownstreamConfig, username: &[u8], password: &[u8]) -> bool {
        let user = find_user(&settings.users, username, password).filter(|_| !self.is_outdated(settings));
        if let Some(user) = user {
            self.login = Some(user.clone());
        }
        user.is_some()
    }
}

/// Allows one log line in each interval, so that strangers cannot fill the log.
#[derive(Default)]
pub struct LogLimit(Mutex<Option<Instant>>);

impl LogLimit {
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
        assert_eq!(find_user(&users, b"default", b"one"), Some(&users[0]));
        assert_eq!(find_user(&users, b"repl", b"two"), Some(&users[1]));
        assert_eq!(find_user(&users, b"default", b"two"), None);
        assert_eq!(find_user(&users, b"repl", b"tw"), None);
    }
}
