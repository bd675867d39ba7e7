//! Tells a Cluster's new master from one that has come back empty, which look alike in `INFO`.

use super::client::{Client, ClientError};
use crate::protocol::{Info, InfoFields};

/// The subcommands of `CLUSTER` by which a node is given slots.
const GIVE_SLOTS: [&str; 5] = ["addslots", "addslotsrange", "setslot", "migration", "syncslots"];

/// A master that has come back has slots from its file, which nobody has given to this process. False if this user
/// may not ask.
pub async fn is_new(client: &mut Client, info: &Info) -> Result<bool, ClientError> {
    let mut ask = async |words: &[&str]| match client.call(words).await {
        Err(ClientError::Refused(_)) => Ok(String::new()),
        reply => reply.map(|reply| reply.text().unwrap_or_default()),
    };
    // Redis 6.2 counts all subcommands as one. A node that has come back seldom needs a MEET.
    let was_set_up = if info.server.is_some_and(|server| server.version.major < 7) {
        let text = ask(&["CLUSTER", "INFO"]).await?;
        text.contains("cluster_stats_messages_meet_")
            || InfoFields::parse(&text).get("cluster_known_nodes") == Some("1")
    } else {
        let text = ask(&["INFO", "commandstats"]).await?;
        GIVE_SLOTS.iter().any(|name| text.contains(&format!("cmdstat_cluster|{name}:")))
    };
    Ok(was_set_up || has_no_slots(&ask(&["CLUSTER", "NODES"]).await?))
}

/// A node's slots follow eight other fields.
fn has_no_slots(nodes: &str) -> bool {
    nodes.lines().find(|line| line.contains(" myself,")).is_some_and(|line| line.split_whitespace().count() <= 8)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_nodes_own_line_counts() {
        let nodes = "a :1@2 master - 0 0 1 connected 0-99\nb :3@4 myself,master - 0 0 0 connected";
        assert!(has_no_slots(nodes));
        assert!(!has_no_slots(&format!("{nodes} 100")) && !has_no_slots(""));
    }
}
