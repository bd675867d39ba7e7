//! Tells a master that has just started and lost nothing from one that has come back empty, which look alike in `INFO`.
//!
//! Either finding makes the guard stop protecting replicas from that master, so in any doubt it is false.

use super::client::{Client, ClientError};
use crate::protocol::{Info, Role};

/// These commands create no key, however often monitors and readers run them.
const MAKE_NO_KEY: [&str; 19] = [
    "auth",
    "client",
    "cluster",
    "command",
    "dbsize",
    "exists",
    "get",
    "hello",
    "hget",
    "hgetall",
    "info",
    "mget",
    "ping",
    "psync",
    "publish",
    "pubsub",
    "replconf",
    "select",
    "subscribe",
];

/// A line of `INFO commandstats`, which counts the commands inside scripts too.
struct CommandCalls<'a> {
    /// Such as `get` or `cluster|meet`.
    name: &'a str,
    calls: u64,
    failed: Option<u64>,
}

pub async fn examine(client: &mut Client, info: &mut Info) -> Result<(), ClientError> {
    let may_be_from_aof = info.activity.has_aof && !info.activity.started_from_aof && info.role == Role::Master;
    if !info.has_just_started() || !(may_be_from_aof || info.in_cluster) {
        return Ok(());
    }
    let statistics = ask(client, &["INFO", "commandstats"]).await?;
    if may_be_from_aof {
        let keys = info.keys.unwrap_or(0).saturating_add(info.activity.expired_keys);
        info.activity.started_from_aof = most_keys_made(&statistics).is_some_and(|made| keys > made);
    }
    if info.in_cluster {
        // A master that has come back has slots and peers from its file. The answer is kept, since one connection
        // reaches only one process.
        if !client.has_seen_new_node {
            let nodes = ask(client, &["CLUSTER", "NODES"]).await?;
            client.has_seen_new_node = has_no_slots(&nodes) || nodes.lines().count() == 1;
        }
        info.activity.is_new_to_cluster = client.has_seen_new_node || has_added_slots(&statistics);
    }
    Ok(())
}

/// The text of the reply, which is empty if this user may not run the command.
async fn ask(client: &mut Client, words: &[&str]) -> Result<String, ClientError> {
    Ok(client.call_if_allowed(words).await?.and_then(|reply| reply.text()).unwrap_or_default())
}

fn commands(statistics: &str) -> impl Iterator<Item = CommandCalls<'_>> {
    statistics.lines().filter_map(|line| {
        let (name, counts) = line.strip_prefix("cmdstat_")?.split_once(':')?;
        let count = |name: &str| counts.split(',').find_map(|pair| pair.strip_prefix(name)?.parse().ok());
        Some(CommandCalls { name, calls: count("calls=")?, failed: count("failed_calls=") })
    })
}

/// The most keys that commands can have created since the start. Nothing counts the keys that an AOF's commands made,
/// but each later command has made at most one. `None` if a command has run that makes many or resets the counts.
fn most_keys_made(statistics: &str) -> Option<u64> {
    let mut most = None;
    for CommandCalls { name, calls, .. } in commands(statistics) {
        // Redis 6.2 counts all subcommands as one. A module's command has a dot.
        if name.starts_with("mset") || name.contains('.') || ["config", "config|resetstat", "debug"].contains(&name) {
            return None;
        }
        let is_harmless = name.starts_with("config|") || MAKE_NO_KEY.contains(&name.split('|').next()?);
        most = Some(most.unwrap_or(0u64).saturating_add(if is_harmless { 0 } else { calls }));
    }
    most
}

/// Whether `CLUSTER ADDSLOTS` has succeeded. It fails on a node that has those slots from its file.
fn has_added_slots(statistics: &str) -> bool {
    commands(statistics).any(|command| {
        command.name.starts_with("cluster|addslots") && command.failed.is_some_and(|failed| command.calls > failed)
    })
}

/// In `CLUSTER NODES`, a node's slots follow eight other fields.
fn has_no_slots(nodes: &str) -> bool {
    nodes.lines().find(|line| line.contains(" myself,")).is_some_and(|line| line.split_whitespace().count() <= 8)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn statistics(commands: &[(&str, u64, u64)]) -> String {
        let line = |(name, calls, failed): &_| format!("cmdstat_{name}:calls={calls},usec=1,failed_calls={failed}\r\n");
        commands.iter().map(line).collect()
    }

    #[test]
    fn only_the_nodes_own_line_counts() {
        let nodes = "a :1@2 master - 0 0 1 connected 0-99\nb :3@4 myself,master - 0 0 0 connected";
        assert!(has_no_slots(nodes));
        assert!(!has_no_slots(&format!("{nodes} 100")) && !has_no_slots(""));
    }

    #[test]
    fn only_slots_that_were_really_added_make_a_node_new() {
        let added = |name, calls, failed| has_added_slots(&statistics(&[(name, calls, failed)]));
        assert!(added("cluster|addslots", 1, 0) && added("cluster|addslotsrange", 2, 1));
        assert!(!added("cluster|addslotsrange", 1, 1) && !added("cluster|setslot", 1, 0) && !added("cluster", 1, 0));
    }

    #[test]
    fn the_keys_that_clients_made_have_a_bound_only_while_each_command_made_one() {
        let most = |name| most_keys_made(&statistics(&[("info", 50, 0), ("set", 200, 0), (name, 1, 0)]));
        assert_eq!(["eval", "client|list"].map(most), [Some(201), Some(200)]);
        assert_eq!(["msetnx", "config|resetstat", "config", "JSON.MSET"].map(most), [None; 4]);
        assert_eq!(most_keys_made(""), None);
    }
}
