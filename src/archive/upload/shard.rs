//! Asks a Cluster node for its shard's slots, which are not in the stream.

use std::sync::Arc;
use std::time::Duration;

use crate::archive::bucket::{Bucket, PendingRequest};
use crate::archive::format::record::RecordedShard;
use crate::archive::format::slots::SlotSet;
use crate::proxy::Proxy;
use crate::upstream::Client;

const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Debug, PartialEq)]
pub enum ShardView {
    Seen {
        shard: RecordedShard,
        /// The ids of the other nodes, except those that have failed.
        peers: Vec<String>,
    },
    Denied,
    NoAnswer,
}

pub fn ask(proxy: &Arc<Proxy>, bucket: &Bucket) -> PendingRequest<ShardView> {
    let (settings, address) = (proxy.settings(), proxy.link.state().address().cloned());
    let ask = async move {
        let login = settings.config.upstream.credentials.as_ref();
        let mut node = Client::connect(&address?, &settings.tls, login, PATIENCE).await.ok()?;
        match node.call_if_allowed(&["CLUSTER", "NODES"]).await.ok()? {
            Some(reply) => parse(&reply.text()?),
            None => Some(ShardView::Denied),
        }
    };
    bucket.start(async move { Ok(ask.await.unwrap_or(ShardView::NoAnswer)) })
}

/// Each line is: id, address, flags, master, three times and epochs, link state, and then slots and moves.
fn parse(text: &str) -> Option<ShardView> {
    let lines =
        Vec::from_iter(text.lines().map(|line| Vec::from_iter(line.split(' '))).filter(|words| words.len() >= 8));
    let has_flag = |words: &[&str], flag| words[2].split(',').any(|found| found == flag);
    let slots_of =
        |words: &[&str]| SlotSet::of_ranges(words[8..].iter().copied().filter(|word| !word.starts_with('[')));
    let myself = lines.iter().find(|words| has_flag(words, "myself"))?;
    let master = lines.iter().find(|words| words[0] == myself[3]).unwrap_or(myself);
    let shard = RecordedShard {
        node: master[0].to_owned(),
        slots: slots_of(master)?,
        cluster_slots: lines
            .iter()
            .filter_map(|words| slots_of(words))
            .fold(SlotSet::default(), |all, own| all.with(&own))
            .count(),
        moving: master[8..].iter().any(|word| word.starts_with('[')),
    };
    let peers = lines.iter().filter(|words| words[0] != shard.node && !has_flag(words, "fail"));
    let peers = peers.map(|words| words[0].to_owned()).collect();
    Some(ShardView::Seen { shard, peers })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_replica_speaks_for_its_masters_slots() {
        let text = "aa 10.0.0.1:6379@16379 master - 0 0 1 connected 0-99 200 [200->-bb]\n\
                    bb 10.0.0.2:6379@16379 master - 0 0 2 connected 100-199\n\
                    cc 10.0.0.3:6379@16379 myself,slave aa 0 0 1 connected\n\
                    dd 10.0.0.4:6379@16379 master,fail - 0 0 0 disconnected\n";
        let slots = SlotSet::try_from("0-99,200".to_owned()).unwrap();
        let shard = RecordedShard { node: "aa".into(), slots, cluster_slots: 201, moving: true };
        assert_eq!(parse(text), Some(ShardView::Seen { shard, peers: vec!["bb".into(), "cc".into()] }));
        assert_eq!(parse("aa myself"), None);
    }
}
