//! Random faults in three nodes under Sentinel. No write is lost that both replicas acknowledged through `WAIT`.
//!
//! `PSYNC_CHAOS_FAULTS` and `PSYNC_CHAOS_SEED` choose the length and the order.

use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc;
use std::time::Duration;

use crate::harness::*;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    KillSidecar,
    StopSidecar,
    WipeSidecar,
    FreezeSidecar,
    FreezeRedis,
    KillOneLink,
    KillAllLinks,
    KillClients,
    Burst,
    RestartReplica,
    KillMaster,
    SentinelFailover,
    FailoverCommand,
    FailoverInTrouble,
    ShutdownInTrouble,
}

const FAULTS: [Fault; 15] = {
    use Fault::*;
    [
        KillSidecar,
        StopSidecar,
        WipeSidecar,
        FreezeSidecar,
        FreezeRedis,
        KillOneLink,
        KillAllLinks,
        KillClients,
        Burst,
        RestartReplica,
        KillMaster,
        SentinelFailover,
        FailoverCommand,
        FailoverInTrouble,
        ShutdownInTrouble,
    ]
};

struct Deployment {
    nodes: [Node; 3],
    sentinel: Server,
    master: usize,
}

#[derive(Default)]
struct Writer {
    port: AtomicU16,
    acknowledged: AtomicU64,
    stop: AtomicBool,
}

impl Writer {
    /// Sends the number of each write that both replicas have. Then there was no other master.
    fn run(&self, safe: &mpsc::Sender<u64>) {
        let mut number = 0;
        while !self.stop.load(Relaxed) {
            let port = self.port.load(Relaxed);
            let mut client = Client::try_connect(port).ok();
            while self.port.load(Relaxed) == port && !self.stop.load(Relaxed) {
                number += 1;
                let commands =
                    [encode(&["SETBIT", "written", &number.to_string(), "1"]), encode(&["WAIT", "2", "200"])];
                let replies = client.as_mut().and_then(|client| client.pipeline(&commands).ok());
                if let Some([Reply::Int(_), Reply::Int(2..)]) = replies.as_deref() {
                    safe.send(number).unwrap();
                    self.acknowledged.fetch_add(1, Relaxed);
                }
                std::thread::sleep(Duration::from_millis(2));
                if replies.is_none() {
                    break;
                }
            }
        }
    }
}

fn field(reply: &Reply, name: &str) -> String {
    reply.array().chunks(2).find(|pair| pair[0].text() == name).map_or(String::new(), |pair| pair[1].text().into())
}

/// The order is given again if it was aborted, as it is when it meets a replica that is being taken back.
fn hand_over(from: &Node, to: &Node) {
    let command = ["FAILOVER", "TO", "127.0.0.1", &to.port().to_string()];
    wait_until("the handover", || {
        let info = from.redis.info();
        let is_idle = info.text("master_failover_state") == "no-failover";
        if is_idle && info.text("role") == "master" {
            from.redis.call_until_answered(&command);
        }
        is_idle && info.text("role") == "slave"
    });
}

impl Deployment {
    fn start() -> Self {
        let config = ["repl-backlog-size 8mb"];
        let master = Node::start(&config, "");
        master.redis.populate(200, 100);
        let [first, second] = [(); 2].map(|()| master.replica(&config));
        master.wait_feeds(&[&first, &second]);
        let monitor = format!("sentinel monitor main 127.0.0.1 {} 1", master.port());
        let timing = "sentinel down-after-milliseconds main 1500\nsentinel failover-timeout main 3000";
        let sentinel = Server::sentinel(&[&monitor, timing, "sentinel parallel-syncs main 2"]);
        Self { nodes: [master, first, second], sentinel, master: 0 }
    }

    /// The node that Sentinel names, if no failover is under way.
    fn named(&self) -> Option<usize> {
        let master = self.sentinel.run(&["SENTINEL", "MASTER", "main"]);
        let port = field(&master, "port");
        self.nodes
            .iter()
            .position(|node| node.port().to_string() == port)
            .filter(|_| field(&master, "flags") == "master")
    }

    /// Waits for one master that Sentinel names, and that lists and feeds the other two. Sentinel would demote a
    /// former master only after ten seconds, so that is done here.
    fn settle(&mut self) {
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

    fn wait_promotable(&self) {
        wait_until("Sentinel to see both replicas", || {
            let replicas = self.sentinel.run(&["SENTINEL", "REPLICAS", "main"]);
            assert!(replicas.array().len() <= 2, "Sentinel knows a replica that is none: {replicas:?}");
            replicas.array().iter().filter(|replica| field(replica, "flags") == "slave").count() == 2
        });
    }

    fn wait_failover(&self) {
        wait_until("a new master", || self.named().is_some_and(|named| named != self.master));
    }

    fn inflict(&mut self, fault: Fault, random: &mut fastrand::Rng) {
        let anyone = random.usize(..3);
        let replica = (self.master + random.usize(1..3)) % 3;
        let pause = Duration::from_millis(random.u64(..400));
        let master = &self.nodes[self.master];
        let try_on_master =
            |command: &[&str]| master.redis.try_client().and_then(|mut client| client.try_call(command));
        match fault {
            Fault::KillSidecar => self.nodes[anyone].sidecar.restart(),
            Fault::StopSidecar | Fault::WipeSidecar => {
                let sidecar = &mut self.nodes[anyone].sidecar;
                assert!(sidecar.terminate().success());
                if fault == Fault::WipeSidecar {
                    std::fs::remove_dir_all(sidecar.data_dir()).unwrap();
                }
                sidecar.restart();
            }
            Fault::FreezeSidecar | Fault::FreezeRedis => {
                let node = &self.nodes[anyone];
                let process = if fault == Fault::FreezeRedis { node.redis.process() } else { node.sidecar.process() };
                process.freeze();
                // The length of the fault, and no wait for anything.
                std::thread::sleep(pause);
                process.thaw();
            }
            Fault::KillOneLink => {
                let links = master.redis.call_until_answered(&["CLIENT", "LIST", "TYPE", "replica"]);
                let ids = links.text().lines().filter_map(|line| line.strip_prefix("id=")?.split(' ').next());
                if let Some(id) = random.choice(ids.collect::<Vec<_>>()) {
                    drop(try_on_master(&["CLIENT", "KILL", "ID", id]));
                }
            }
            Fault::KillAllLinks | Fault::KillClients => {
                let kind = if fault == Fault::KillClients { "normal" } else { "replica" };
                self.nodes[anyone].redis.call_until_answered(&["CLIENT", "KILL", "TYPE", kind]).int();
            }
            Fault::Burst => drop(try_on_master(&["SET", "burst", &"x".repeat(2 << 20)])),
            Fault::RestartReplica => {
                let replicaof = format!("replicaof 127.0.0.1 {}", master.port());
                self.nodes[replica].redis.restart_with(&[&replicaof]);
            }
            Fault::KillMaster => {
                self.wait_promotable();
                self.nodes[self.master].redis.kill();
                self.replace_master();
            }
            Fault::ShutdownInTrouble => {
                self.wait_promotable();
                self.restart_slowly(replica);
                std::thread::sleep(pause);
                let master = &mut self.nodes[self.master];
                let listed = master.listed();
                let mark = random.u64(..).to_string();
                let is_written = matches!(master.redis.call_until_answered(&["SET", "last", &mark]), Reply::Text(_));
                master.redis.process().signal(Signal::TERM);
                if random.bool() {
                    assert!(master.sidecar.terminate().success());
                    master.sidecar.restart();
                }
                wait_until("the master to stop", || master.redis.try_client().is_err());
                self.replace_master();
                // Redis 6.2 waits for nobody.
                if is_written && !listed.is_empty() && Binary::chosen().version >= (7, 0) {
                    self.settle();
                    assert_eq!(self.nodes[self.master].redis.call_until_answered(&["GET", "last"]).text(), mark);
                }
            }
            Fault::FailoverInTrouble => self.fail_over_in_trouble(replica, pause, random),
            Fault::SentinelFailover => {
                self.wait_promotable();
                wait_until("Sentinel to agree", || {
                    matches!(self.sentinel.client().call(&["SENTINEL", "FAILOVER", "main"]), Reply::Text(_))
                });
                self.wait_failover();
            }
            Fault::FailoverCommand => {
                // There and back again, before Sentinel takes notice.
                hand_over(master, &self.nodes[replica]);
                hand_over(&self.nodes[replica], master);
            }
        }
    }

    /// Waits for Sentinel to replace a master that has stopped, and starts that as a replica.
    fn replace_master(&mut self) {
        self.wait_failover();
        let heir = wait_for("the new master", || self.named().ok_or("none"));
        let replicaof = format!("replicaof 127.0.0.1 {}", self.nodes[heir].port());
        self.nodes[self.master].redis.restart_with(&[&replicaof]);
    }

    /// The replica comes back with no data, and takes a few tenths of a second to load its snapshot.
    fn restart_slowly(&mut self, replica: usize) {
        let replicaof = format!("replicaof 127.0.0.1 {}", self.nodes[self.master].port());
        let redis = &mut self.nodes[replica].redis;
        redis.kill();
        let _ = std::fs::remove_file(redis.dir().join("dump.rdb"));
        redis.restart_with(&[&replicaof, "key-load-delay 1000"]);
    }

    /// However the `FAILOVER` ends, it must end.
    fn fail_over_in_trouble(&mut self, replica: usize, pause: Duration, random: &mut fastrand::Rng) {
        if random.bool() {
            self.restart_slowly(replica);
            std::thread::sleep(pause);
        }
        let port = self.nodes[replica].port().to_string();
        let command = ["FAILOVER", "TO", "127.0.0.1", &port];
        let master = &mut self.nodes[self.master];
        master.redis.call_until_answered(if random.bool() { &command } else { &command[..1] });
        std::thread::sleep(pause / 8);
        let trouble = random.u8(..3);
        if trouble == 0 {
            assert!(master.sidecar.terminate().success());
        }
        if trouble < 2 {
            master.sidecar.restart();
        }
        let master = &self.nodes[self.master];
        wait_eq("the FAILOVER's end", "no-failover", || master.redis.info().text("master_failover_state"));
        let heir_port = master.redis.info().text("master_port");
        if let Some(heir) = self.nodes.iter().find(|node| node.port().to_string() == heir_port) {
            hand_over(heir, master);
        }
    }

    fn full_syncs(&self) -> u64 {
        self.nodes.iter().map(|node| full_syncs_taken(&node.redis)).sum()
    }
}

#[test]
fn no_acknowledged_write_is_lost() {
    let number = |name: &str| std::env::var(name).ok().map(|text| text.parse::<u64>().expect("a number"));
    let seed = number("PSYNC_CHAOS_SEED").unwrap_or_else(|| fastrand::u64(..));
    let mut random = fastrand::Rng::with_seed(seed);
    println!("seed {seed}");
    let mut deployment = Deployment::start();
    let writer = Writer { port: deployment.nodes[0].port().into(), ..Writer::default() };
    let load = Load::start(&deployment.nodes[0].redis);
    let (safe, acknowledged) = mpsc::channel();
    let check = |redis: &Server, numbers: &[u64]| {
        let commands: Vec<_> =
            numbers.iter().map(|number| encode(&["GETBIT", "written", &number.to_string()])).collect();
        for (numbers, commands) in numbers.chunks(1000).zip(commands.chunks(1000)) {
            let bits = wait_for("the bits", || redis.try_client()?.pipeline(commands));
            let lost: Vec<_> = numbers.iter().zip(bits).filter(|(_, bit)| *bit != Reply::Int(1)).collect();
            assert!(lost.is_empty(), "lost writes: {lost:?}");
        }
    };
    let mut all = Vec::new();

    std::thread::scope(|scope| {
        scope.spawn(|| writer.run(&safe));
        let _stop = OnDrop(|| writer.stop.store(true, Relaxed));
        for round in 0..number("PSYNC_CHAOS_FAULTS").unwrap_or(12) {
            let fault = random.choice(FAULTS).unwrap();
            let master_before = deployment.master;
            let failovers = |sentinel: &Server| sentinel.log().matches("+switch-master").count();
            let before = (failovers(&deployment.sentinel), deployment.full_syncs());
            println!("{round}: {fault:?}, with node {master_before} as the master");
            deployment.inflict(fault, &mut random);

            let goal = writer.acknowledged.load(Relaxed) + 5;
            wait_until("acknowledged writes", || {
                deployment.settle();
                writer.port.store(deployment.nodes[deployment.master].port(), Relaxed);
                load.point_at(&deployment.nodes[deployment.master].redis);
                writer.acknowledged.load(Relaxed) >= goal
            });
            let numbers: Vec<_> = acknowledged.try_iter().collect();
            check(&deployment.nodes[deployment.master].redis, &numbers);
            all.extend(numbers);
            if !matches!(fault, Fault::RestartReplica | Fault::FailoverInTrouble)
                && failovers(&deployment.sentinel) == before.0
            {
                assert_eq!(deployment.full_syncs(), before.1, "{fault:?} cost a full sync");
            }
        }
    });
    load.stop();
    deployment.settle();
    let master = &deployment.nodes[deployment.master];
    let replicas: Vec<_> = deployment.nodes.iter().filter(|node| node.port() != master.port()).collect();
    master.wait_feeds(&replicas);
    check(&master.redis, &all);
    println!("{} acknowledged writes kept", all.len());
}
