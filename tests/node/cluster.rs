//! A stock Cluster with a sidecar beside every node.

use crate::harness::*;

const KEYS: u32 = 300;

struct Member {
    node: Node,
    id: String,
    _bus: Port,
}

impl Member {
    fn start() -> Self {
        let (mut node, bus) = wait_for("a node with a free bus port", || {
            if Binary::chosen().version >= (7, 0) {
                let bus = Port::reserve();
                return Ok((Node::start(&[&format!("cluster-port {}", bus.number())], ""), bus));
            }
            // Before Redis 7 the bus port follows from the port.
            let node = Node::start(&[], "");
            Port::try_reserve(node.redis.port() + 10_000).map(|bus| (node, bus)).ok_or("it is taken")
        });
        let announce = format!("cluster-announce-bus-port {}", bus.number());
        // Without the barrier, Redis may move a replica to one of the masters that have none.
        let cluster = ["cluster-enabled yes", "cluster-node-timeout 3000", "cluster-migration-barrier 9", &announce];
        node.redis.restart_with(&cluster);
        let id = node.redis.run(&["CLUSTER", "MYID"]).text().to_owned();
        Self { node, id, _bus: bus }
    }

    fn run(&self, command: &[&str]) -> Reply {
        self.node.redis.run(command)
    }

    fn wait_master(&self) {
        wait_eq("the role", "master", || self.node.redis.info().text("role"));
    }
}

fn wait_agreed(members: &[&Member], replicas: usize) {
    for member in members {
        wait_until("the cluster to agree", || {
            let nodes = member.run(&["CLUSTER", "NODES"]);
            member.run(&["CLUSTER", "INFO"]).text().contains("cluster_state:ok")
                && nodes.text().lines().filter(|line| line.contains("slave") && !line.contains("fail")).count()
                    == replicas
                && !nodes.text().contains("handshake")
        });
    }
}

fn cli(member: &Member, words: &[&str]) -> String {
    let outcome = Outcome::of(Binary::chosen().cli().args(["-c", "-p", &member.node.port().to_string()]).args(words));
    assert_eq!(outcome.code, Some(0), "{outcome:?}");
    outcome.stdout
}

/// Three masters with some keys, and two replicas of the first.
fn cluster() -> [Member; 5] {
    let members = [(); 5].map(|()| Member::start());
    let [first, rest @ ..] = &members;
    for (member, slots) in members.iter().zip([0..16_000, 16_000..16_200, 16_200..16_384]) {
        let slots: Vec<_> = slots.map(|slot| slot.to_string()).collect();
        member.run(&["CLUSTER", "ADDSLOTS"].into_iter().chain(slots.iter().map(String::as_str)).collect::<Vec<_>>());
    }
    for member in rest {
        let bus = member.run(&["CONFIG", "GET", "cluster-announce-bus-port"]);
        first.run(&["CLUSTER", "MEET", "127.0.0.1", &member.node.port().to_string(), bus.array()[1].text()]);
    }
    for replica in &members[3..] {
        wait_until("it to know its master", || {
            matches!(replica.node.redis.client().call(&["CLUSTER", "REPLICATE", &first.id]), Reply::Text(_))
        });
    }
    wait_agreed(&members.each_ref(), 2);
    let mut client = first.node.client();
    (0..KEYS)
        .for_each(|key| drop(client.run(&["SET", &format!("{{{}}}{key}", ["b", "c", "f"][key as usize % 3]), "v"])));
    first.node.wait_feeds(&[&members[3].node, &members[4].node]);
    members
}

#[test]
fn a_cluster_fails_over_by_hand_and_by_itself_with_no_full_sync() {
    let [first, second, third, mut heir, other] = cluster();
    heir.run(&["CLUSTER", "FAILOVER"]);
    heir.wait_master();
    // With or without sidecars, a replica that hears from the old master before the new one stays behind the old.
    wait_until("the other replica to see the failover", || {
        let nodes = other.run(&["CLUSTER", "NODES"]);
        nodes.text().lines().any(|line| line.starts_with(&heir.id) && line.contains("master"))
    });
    if other.node.redis.info().text("master_port") != heir.node.port().to_string() {
        other.run(&["CLUSTER", "REPLICATE", &heir.id]);
    }
    heir.node.wait_feeds(&[&first.node, &other.node]);
    wait_agreed(&[&first, &second, &third, &heir, &other], 2);

    heir.node.redis.kill();
    let (new, replica) = wait_for("a new master", || {
        let mut pairs = [(&first, &other), (&other, &first)].into_iter();
        pairs.find(|(member, _)| member.node.redis.info().text("role") == "master").ok_or("none")
    });
    new.node.wait_feeds(&[&replica.node]);
    assert_eq!(new.node.redis.keys(), u64::from(KEYS));
    assert_eq!([&first, &other].map(|member| full_syncs_taken(&member.node.redis)), [0, 1]);
}

#[test]
fn a_cluster_reshards_by_migrate_and_by_atomic_migration() {
    let [source, target, _third, heir, other] = cluster();
    let address = format!("127.0.0.1:{}", source.node.port());
    // The tag `f` is in slot 3168, `b` in 3300 and `c` in 7365.
    target.run(&["CLUSTER", "SETSLOT", "3168", "IMPORTING", &source.id]);
    source.run(&["CLUSTER", "SETSLOT", "3168", "MIGRATING", &target.id]);
    cli(&source, &["--cluster", "fix", &address, "--cluster-yes"]);
    assert_eq!(target.node.redis.keys(), u64::from(KEYS / 3));
    source.node.wait_feeds(&[&heir.node, &other.node]);

    match Binary::chosen() {
        Binary { valkey: true, version: (9.., _), .. } => {
            source.run(&["CLUSTER", "MIGRATESLOTS", "SLOTSRANGE", "3300", "3300", "NODE", &target.id]);
        }
        binary if !binary.valkey && binary.version >= (8, 4) => {
            target.run(&["CLUSTER", "MIGRATION", "IMPORT", "3300", "3300"]);
        }
        _ => return,
    }
    wait_eq("the source's keys", u64::from(KEYS / 3), || source.node.redis.keys());
    assert_eq!(cli(&source, &["GET", "{b}0"]).trim(), "v");
    source.node.wait_feeds(&[&heir.node, &other.node]);
}
