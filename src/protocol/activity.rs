//! What a server's `INFO` says about the data that it holds, and about moving that to and from files and masters.

use std::time::Duration;

use super::background::MAX_LISTED;
use super::fields::InfoFields;
use super::info::Info;
use super::position::Offset;
use super::text::printable;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ServerActivity {
    /// Bytes so far and in all, while a snapshot arrives.
    pub receiving: Option<(u64, u64)>,
    /// The bytes loaded so far and in all, while a snapshot is being loaded.
    pub loading: Option<(u64, u64)>,
    pub rdb_save: SaveState,
    pub aof_rewrite: SaveState,
    /// How many commands from its master, or from its AOF, have ended in an error.
    pub failed_commands: u64,
    /// The databases that have keys, in rising order.
    pub databases: Vec<DatabaseCounts>,
    /// The names of the loaded modules, sorted.
    pub modules: Vec<String>,
    /// For a replica: Sentinel prefers the lowest, and never promotes one that has 0.
    pub priority: Option<u64>,
    /// For a replica whose link is down: how long it has been down.
    pub link_down_for: Option<Duration>,
    /// For a replica or a proxy: for how long it has heard nothing from its master.
    pub silent_for: Option<Duration>,
    /// For a replica from Redis 7 on: how far it has read its master's stream, applied or not.
    pub received: Option<Offset>,
    pub keys_with_deadlines: u64,
    /// How many keys have expired, at the load or since.
    pub expired_keys: u64,
    pub has_aof: bool,
    /// True if the server certainly started from an AOF that had keys. `INFO` alone shows this only if they were in the
    /// AOF's base.
    pub started_from_aof: bool,
    /// True for a Cluster node that has just started, and is not a master that has come back. `INFO` alone does not
    /// show this.
    pub is_new_to_cluster: bool,
}

/// The state of a background save or AOF rewrite.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum SaveState {
    Running,
    Succeeded,
    #[default]
    Failed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct DatabaseCounts {
    pub number: u32,
    pub keys: u64,
    pub has_deadlines: bool,
    /// Some field of a hash has a deadline of its own.
    pub has_field_deadlines: bool,
}

impl ServerActivity {
    /// `text` is needed as well as `fields`, since some lines share a name.
    pub fn parse(text: &str, fields: &InfoFields<'_>) -> Self {
        let is_set = |flags: &[&str]| flags.iter().any(|flag| fields.is(flag, "1"));
        let phase = |flags, done, total| {
            is_set(flags).then(|| (fields.number(done).unwrap_or(0), fields.number(total).unwrap_or(0)))
        };
        let job = |running, outcome| match fields.is(outcome, "ok") {
            _ if is_set(running) => SaveState::Running,
            true => SaveState::Succeeded,
            false => SaveState::Failed,
        };
        let number = |name| fields.number(name).unwrap_or(0);
        let expired = number("expired_keys").saturating_add(number("rdb_last_load_keys_expired"));
        let has_loaded_rdb = number("rdb_last_load_keys_loaded") > 0 || number("rdb_last_load_keys_expired") > 0;
        let has_aof = is_set(&["aof_enabled"]);
        let deadlines = text.lines().filter(|line| line.starts_with("db")).filter_map(|line| count(line, "expires="));
        let mut databases = Vec::from_iter(text.lines().filter_map(database));
        databases.sort();
        let modules = text.lines().filter_map(|line| line.strip_prefix("module:name=")?.split(',').next());
        let mut modules = Vec::from_iter(modules.take(MAX_LISTED).map(|name| printable(name.as_bytes())));
        modules.sort();
        Self {
            receiving: phase(&["master_sync_in_progress"], "master_sync_read_bytes", "master_sync_total_bytes"),
            loading: phase(&["loading", "async_loading"], "loading_loaded_bytes", "loading_total_bytes"),
            rdb_save: job(&["rdb_bgsave_in_progress"], "rdb_last_bgsave_status"),
            aof_rewrite: job(&["aof_rewrite_in_progress", "aof_rewrite_scheduled"], "aof_last_bgrewrite_status"),
            failed_commands: fields.number("unexpected_error_replies").unwrap_or(0),
            databases,
            modules,
            received: fields.read("slave_read_repl_offset", Offset::parse),
            priority: fields.number("slave_priority"),
            link_down_for: fields.seconds("master_link_down_since_seconds"),
            silent_for: fields.seconds("master_last_io_seconds_ago"),
            keys_with_deadlines: deadlines.fold(0, u64::saturating_add),
            expired_keys: expired,
            has_aof,
            started_from_aof: has_aof && has_loaded_rdb,
            is_new_to_cluster: false,
        }
    }
}

/// Replicas that a restart has cut off are back well within this time.
const RETURN_TIME: Duration = Duration::from_secs(5 * 60);

impl Info {
    /// Whether the server has only what it started with and what clients wrote since, and its replicas may still be on
    /// their way back.
    pub fn has_just_started(&self) -> bool {
        // Redis 6.2 does not say, but it has an earlier id only after a promotion.
        let has_replicated = self.background.has_replicated.unwrap_or(self.previous.is_some());
        !has_replicated && self.uptime.is_none_or(|uptime| uptime < RETURN_TIME)
    }
}

fn count(counts: &str, name: &str) -> Option<u64> {
    counts.split(',').find_map(|pair| pair.strip_prefix(name)?.parse().ok())
}

/// Reads `db3:keys=12,expires=0,avg_ttl=0,subexpiry=0`.
fn database(line: &str) -> Option<DatabaseCounts> {
    let (number, counts) = line.strip_prefix("db")?.split_once(':')?;
    let count = |name| count(counts, name);
    Some(DatabaseCounts {
        number: number.parse().ok()?,
        keys: count("keys=")?,
        has_deadlines: count("expires=") != Some(0),
        has_field_deadlines: count("subexpiry=").or(count("keys_with_volatile_items=")) > Some(0),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_module_and_database_is_listed() {
        let text = "module:name=search,ver=1\r\nmodule:name=ReJSON,ver=2\r\naof_rewrite_scheduled:1\r\n\
                    db10:keys=5,expires=1,subexpiry=0\r\ndb2:keys=7,expires=0,keys_with_volatile_items=3\r\n";
        let found = ServerActivity::parse(text, &InfoFields::parse(text));
        assert_eq!(found.modules, ["ReJSON", "search"]);
        assert_eq!((found.aof_rewrite, found.keys_with_deadlines), (SaveState::Running, 1));
        let counts = found.databases.iter().map(|db| (db.number, db.keys, db.has_deadlines, db.has_field_deadlines));
        assert_eq!(Vec::from_iter(counts), [(2, 7, false, true), (10, 5, true, false)]);
    }
}
