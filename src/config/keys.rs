//! The names of all settings and tables, and the nearest one to a misspelt name.

use std::sync::LazyLock;

use super::field::Key;
use super::settings::Config;

pub(super) static DECLARED: LazyLock<Vec<Key>> = LazyLock::new(Config::keys);

pub(super) static KEYS: LazyLock<Vec<&str>> = LazyLock::new(|| DECLARED.iter().map(|key| key.name.as_str()).collect());

pub(super) static TABLES: LazyLock<Vec<&str>> = LazyLock::new(|| {
    let mut tables = Vec::new();
    for table in KEYS.iter().map(|key| table(key)) {
        if !tables.contains(&table) {
            tables.push(table);
        }
    }
    tables
});

pub(super) fn table(key: &str) -> &str {
    key.rsplit_once('.').map_or("", |(table, _)| table)
}

pub fn variable(key: &str) -> String {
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

/// `None` if there is such a setting.
pub fn nearest_if_unknown(key: &str) -> Option<&'static str> {
    (!KEYS.contains(&key)).then(|| nearest(key, &KEYS))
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
            assert_eq!(nearest(typed, &KEYS), meant);
        }
    }
}
