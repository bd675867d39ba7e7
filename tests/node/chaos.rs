//! Random faults in three nodes under Sentinel. No write is lost that both replicas acknowledged through `WAIT`.
//!
//! `PSYNC_CHAOS_FAULTS` and `PSYNC_CHAOS_SEED` choose the length and the order.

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

impl SentinelNodes {
    fn start() -> Self {
        let config = ["repl-backlog-size 8mb"];
        let master = Node::start(&config, "");
        master.redis.populate(200, 100);
        let [first, second] = [(); 2].map(|()| master.replica(&config));
        Self::watch([master, first, second])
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
}

#[test]
fn no_acknowledged_write_is_lost() {
    let number = |name: &str| std::env::var(name).ok().map(|text| text.parse::<u64>().expect("a number"));
    let seed = number("PSYNC_CHAOS_SEED").unwrap_or_else(|| fastrand::u64(..));
    let mut random = fastrand::Rng::with_seed(seed);
    println!("seed {seed}");
    let mut deployment = SentinelNodes::start();
    let mut writes = ConfirmedWrites::start(deployment.master().port());
    let load = Load::start(&deployment.master().redis);

    for round in 0..number("PSYNC_CHAOS_FAULTS").unwrap_or(12) {
        let fault = random.choice(FAULTS).unwrap();
        let failovers = |sentinel: &Server| sentinel.log().matches("+switch-master").count();
        let before = (failovers(&deployment.sentinel), deployment.full_syncs());
        println!("{round}: {fault:?}, with node {} as the master", deployment.master);
        deployment.inflict(fault, &mut random);
        deployment.resume_writes(&mut writes, &load);
        if !matches!(fault, Fault::RestartReplica | Fault::FailoverInTrouble)
            && failovers(&deployment.sentinel) == before.0
        {
            assert_eq!(deployment.full_syncs(), before.1, "{fault:?} cost a full sync");
        }
    }
    println!("{} acknowledged writes kept", deployment.finish(writes, load));
}
