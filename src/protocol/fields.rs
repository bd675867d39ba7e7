//! The `name:value` lines of an `INFO` reply.

use std::collections::HashMap;
use std::time::Duration;

pub struct InfoFields<'a>(HashMap<&'a str, &'a str>);

impl<'a> InfoFields<'a> {
    pub fn parse(text: &'a str) -> Self {
        Self(text.lines().filter_map(|line| line.split_once(':')).collect())
    }

    pub fn get(&self, name: &str) -> Option<&'a str> {
        self.0.get(name).copied()
    }

    pub(super) fn read<T>(&self, name: &str, parse: impl FnOnce(&[u8]) -> Option<T>) -> Option<T> {
        parse(self.get(name)?.as_bytes())
    }

    pub(super) fn number(&self, name: &str) -> Option<u64> {
        self.read(name, super::text::number)
    }

    /// A peer may name any number, so the time is cut to what can safely be added to another.
    pub(super) fn seconds(&self, name: &str) -> Option<Duration> {
        self.number(name).map(|seconds| Duration::from_secs(seconds.min(u32::MAX.into())))
    }

    pub(super) fn is(&self, name: &str, value: &str) -> bool {
        self.get(name) == Some(value)
    }

    /// The sum over lines like `db3:keys=12,expires=0`.
    pub(super) fn keys(&self) -> u64 {
        let databases = self.0.iter().filter(|(name, _)| name.starts_with("db"));
        let counts = databases.filter_map(|(_, value)| value.strip_prefix("keys=")?.split(',').next()?.parse().ok());
        counts.fold(0, u64::saturating_add)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_time_from_a_peer_can_be_added_to() {
        let fields = InfoFields::parse("short:7\r\nendless:18446744073709551615\r\nnever:-1");
        assert_eq!((fields.seconds("short"), fields.seconds("never")), (Some(Duration::from_secs(7)), None));
        assert!(std::time::Instant::now().checked_add(fields.seconds("endless").unwrap()).is_some());
    }
}
