//! The names of all settings and of their choices, and the nearest one to a misspelt name.

use tracing::Level;

use super::{AckMode, GuardMode, LogFormat, Refresh};

pub(super) const TABLES: &[&str] = &[
    "upstream",
    "upstream.sentinel",
    "upstream.tls",
    "downstream",
    "downstream.tls",
    "storage",
    "snapshot",
    "ack",
    "guard",
    "admin",
    "log",
];

pub(super) const KEYS: &[&str] = &[
    "upstream.address",
    "upstream.username",
    "upstream.password",
    "upstream.password_file",
    "upstream.announce_ip",
    "upstream.announce_port",
    "upstream.announce_version",
    "upstream.psync_command",
    "upstream.timeout",
    "upstream.sentinel.addresses",
    "upstream.sentinel.master_name",
    "upstream.sentinel.username",
    "upstream.sentinel.password",
    "upstream.sentinel.password_file",
    "upstream.tls.ca_file",
    "upstream.tls.cert_file",
    "upstream.tls.key_file",
    "upstream.tls.server_name",
    "downstream.listen",
    "downstream.username",
    "downstream.password",
    "downstream.password_file",
    "downstream.users",
    "downstream.allow_anonymous",
    "downstream.serve_stale",
    "downstream.batch_delay",
    "downstream.timeout",
    "downstream.max_connections",
    "downstream.max_full_syncs",
    "downstream.full_sync_rate",
    "downstream.tls.cert_file",
    "downstream.tls.key_file",
    "downstream.tls.client_ca_file",
    "storage.dir",
    "storage.backlog_size",
    "storage.memory",
    "snapshot.max_tail",
    "snapshot.max_age",
    "snapshot.donors",
    "snapshot.refresh",
    "snapshot.min_interval",
    "ack.mode",
    "ack.links",
    "guard.mode",
    "guard.min_keys_ratio",
    "guard.max_rewind",
    "admin.listen",
    "log.level",
    "log.format",
];

pub(super) const USERS: &str = "downstream.users";

/// The keys of each entry in `downstream.users`.
pub(super) const USER_KEYS: &[&str] =
    &["downstream.users.username", "downstream.users.password", "downstream.users.password_file"];

/// The spellings of a setting's choices. The first for each value is its normal form.
pub(super) type Choices<T> = &'static [(&'static str, T)];

pub(super) const SWITCH: Choices<bool> = &[
    ("true", true),
    ("false", false),
    ("yes", true),
    ("no", false),
    ("on", true),
    ("off", false),
    ("1", true),
    ("0", false),
];
pub(super) const REFRESH: Choices<Refresh> = &[("on-demand", Refresh::OnDemand), ("ahead", Refresh::Ahead)];
pub(super) const ACK_MODE: Choices<AckMode> =
    &[("replica", AckMode::Replica), ("received", AckMode::Received), ("none", AckMode::None)];
pub(super) const GUARD_MODE: Choices<GuardMode> = &[("follow", GuardMode::Follow), ("hold", GuardMode::Hold)];
pub(super) const LOG_FORMAT: Choices<LogFormat> = &[("text", LogFormat::Text), ("json", LogFormat::Json)];
pub(super) const LOG_LEVEL: Choices<Level> = &[
    ("error", Level::ERROR),
    ("warn", Level::WARN),
    ("info", Level::INFO),
    ("debug", Level::DEBUG),
    ("trace", Level::TRACE),
    ("warning", Level::WARN),
];

pub(super) fn choice_name<T: PartialEq>(choices: Choices<T>, value: &T) -> &'static str {
    choices.iter().find(|(_, choice)| choice == value).map_or("", |(name, _)| name)
}

pub(super) fn variable(key: &str) -> String {
    format!("PSYNC_PROXY_{}", key.replace('.', "_").to_ascii_uppercase())
}

pub(super) fn leaf(key: &str) -> &str {
    key.rsplit('.').next().unwrap_or(key)
}

/// The last part counts most, so that a key in the wrong table leads to the right one.
pub(super) fn nearest(unknown: &str, known: &[&'static str]) -> &'static str {
    // Edit distance is quadratic, and no valid key is this long.
    let unknown: String = unknown.chars().take(64).collect();
    let unknown = unknown.to_lowercase().replace('-', "_");
    let score = |key: &str| {
        2.0 * strsim::jaro_winkler(leaf(&unknown), leaf(key)) + strsim::normalized_damerau_levenshtein(&unknown, key)
    };
    let best = known.iter().rev().max_by(|a, b| score(a).total_cmp(&score(b)));
    best.copied().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_nearest_key_is_the_one_that_was_meant() {
        for (typed, meant) in [
            ("upstream.adress", "upstream.address"),
            ("downstream.pasword", "downstream.password"),
            ("storage.backlog", "storage.backlog_size"),
            ("storage.Backlog-Size", "storage.backlog_size"),
            ("upstream.backlog_size", "storage.backlog_size"),
            ("donors", "snapshot.donors"),
            ("guard.mod", "guard.mode"),
        ] {
            assert_eq!(nearest(typed, KEYS), meant);
        }
    }
}
