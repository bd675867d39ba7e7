//! Three nodes under one Sentinel, which may fail over any number of times.

use super::{ConfirmedWrites, Load, Node, Reply, Server, full_syncs_taken, wait_for, wait_until};

pub struct SentinelNodes {
    pub nodes: [Node; 3],
    pub sentinel: Server,
    /// The index of the master, as of the last [`Self::settle`].
    pub master: usize,
}

fn field(reply: &Reply, name: &str) -> String {
    reply.array().chunks(2).find(|pair| pair[0].text() == name).map_or(String::new(), |pair| pair[1].text().into())
}

impl SentinelNodes {
    /// The first of `nodes` is the master of the others.
    pub fn watch(nodes: [Node; 3]) -> Self {
        let [master, first, second] = &nodes;
        master.wait_feeds(&[first, second]);
        let monitor = format!("sentinel monitor main 127.0.0.1 {} 1", master.port());
        let timing = "sentinel down-after-milliseconds main 1500\nsentinel failover-timeout main 3000";
        let sentinel = Server::sentinel(&[&monitor, timing, "sentinel parallel-syncs main 2"]);
        Self { nodes, sentinel, master: 0 }
    }

    pub fn master(&self) -> &Node {
        &self.nodes[self.master]
    }

    /// The node that Sentinel names, if no failover is under way.
    pub fn named(&self) -> Option<usize> {
        let master = self.sentinel.run(&["SENTINEL", "MASTER", "main"]);
        let port = field(&master, "port");
        self.nodes
            .iter()
            .position(|node| node.port().to_string() == port)
            .filter(|_| field(&master, "flags") == "master")
    }

    /// Waits for one master that Sentinel names, and that lists and feeds the other two. Sentinel would demote a
    /// former master only after ten seconds, so that is done here.
    pub fn settle(&mut self) {
        self.master = wait_for("one master with two replicas", || {
            let named = self.named().ok_or("a failover is under way".to_owned())?;
            let master = &self.nodes[named];
            if master.redis.info().text("role") != "master" {
                return Err("Sentinel names a replica".to_owned());
            }
            let mut ports = Vec::new();
            for node in self.nodes.iter().filter(|node| node.port() != master.port()) {
                let follows = format!("master_port:{}\r", master.port());
                let info = node.redis.try_client().and_then(|mut client| client.try_call(&["INFO", "replication"]));
                if !info.map_err(|error| error.to_string())?.text().contains(&follows) && self.named() == Some(named) {
                    node.redis.follow(master.port());
                }
                ports.push(u32::from(node.port()));
            }
            ports.sort();
            let seen = (master.listed(), master.routed("fed", "listed"));
            if seen == (ports, 2) { Ok(named) } else { Err(format!("{seen:?}")) }
        });
    }

    pub fn wait_promotable(&self) {
        wait_until("Sentinel to see both replicas", || {
            let replicas = self.sentinel.run(&["SENTINEL", "REPLICAS", "main"]);
            assert!(replicas.array().len() <= 2, "Sentinel knows a replica that is none: {replicas:?}");
            replicas.array().iter().filter(|replica| field(replica, "flags") == "slave").count() == 2
        });
    }

    pub fn wait_failover(&self) {
        wait_until("a new master", || self.named().is_some_and(|named| named != self.master));
    }

    /// Waits for Sentinel to replace a master that has stopped, and starts that as a replica.
    pub fn replace_master(&mut self) {
        self.wait_failover();
        let heir = wait_for("the new master", || self.named().ok_or("none"));
        let replicaof = format!("replicaof 127.0.0.1 {}", self.nodes[heir].port());
        self.nodes[self.master].redis.restart_with(&[&replicaof]);
    }

    pub fn full_syncs(&self) -> u64 {
        self.nodes.iter().map(|node| full_syncs_taken(&node.redis)).sum()
    }

    /// Takes the writers to whichever node is the master now. It must have every write that was confirmed before, and
    /// must confirm new ones.
    #[track_caller]
    pub fn resume_writes(&mut self, writes: &mut ConfirmedWrites, load: &Load) {
        let goal = writes.count() + 5;
        wait_until("acknowledged writes", || {
            self.settle();
            writes.point_at(self.master().port());
            load.point_at(&self.master().redis);
            writes.count() >= goal
        });
        writes.check_latest(&self.master().redis);
    }

    /// Stops the writers. All nodes must come to have the same data, with every confirmed write. Returns their number.
    #[track_caller]
    pub fn finish(&mut self, mut writes: ConfirmedWrites, load: Load) -> usize {
        writes.stop();
        load.stop();
        self.settle();
        let master = self.master();
        master.wait_feeds(&Vec::from_iter(self.nodes.iter().filter(|node| node.port() != master.port())));
        writes.check_all(&master.redis);
        writes.count()
    }
}
