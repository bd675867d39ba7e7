//! How much unsent stream a master keeps for a replica before it drops it.

use std::time::Duration;

/// The class `replica` of `client-output-buffer-limit`. No limit is `u64::MAX`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BufferLimit {
    pub hard: u64,
    pub soft: u64,
    pub soft_for: Duration,
}

impl Default for BufferLimit {
    fn default() -> Self {
        Self { hard: 256 << 20, soft: 64 << 20, soft_for: Duration::from_secs(60) }
    }
}

impl BufferLimit {
    /// Reads the value as `CONFIG GET` gives it.
    pub fn parse(value: &str) -> Option<Self> {
        let mut words = value.split(' ').skip_while(|word| !matches!(*word, "slave" | "replica")).skip(1);
        let mut number = || words.next()?.parse::<u64>().ok();
        let limit = |bytes| if bytes == 0 { u64::MAX } else { bytes };
        Some(Self { hard: limit(number()?), soft: limit(number()?), soft_for: Duration::from_secs(number()?) })
    }

    pub fn lowest(self) -> u64 {
        self.hard.min(self.soft)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_replica_class_is_read_and_zero_is_no_limit() {
        let stock = "normal 0 0 0 slave 268435456 67108864 60 pubsub 33554432 8388608 60";
        assert_eq!(BufferLimit::parse(stock), Some(BufferLimit::default()));
        assert_eq!(BufferLimit::parse("normal 1 1 1 replica 9 0 0").map(BufferLimit::lowest), Some(9));
        assert_eq!(BufferLimit::parse("normal 0 0 0 slave 9"), None);
    }
}
