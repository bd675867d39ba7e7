//! Node mode beside direct replication. Each node advertises its sidecar's port, so no firewall rule is needed.

use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::load::PIPELINED;
use crate::proxy::Proxy;
use crate::report::{Base, Row, Unit};
use crate::rounds::Samples;
use crate::servers::{Client, DEADLINE, Reply, Server, encode, wait_eq, wait_until};
use crate::setup::{Kind, Setup, master};

const KINDS: [Kind; 2] = [Kind::Node, Kind::Direct];
/// The default `node.max_links`.
const MAX_LINKS: usize = 3;
const DOWN_AFTER: Duration = Duration::from_secs(1);

pub fn masters_cpu() -> Vec<Row> {
    let load = PIPELINED;
    let row = |replicas: usize| {
        let prepare = |kind| {
            let setup = Setup::new(master(), kind);
            let sinks = setup.attach(replicas);
            // Those beyond the limit are listed for some seconds as they attach.
            let listed = if kind == Kind::Node { replicas.min(MAX_LINKS) } else { replicas };
            if kind == Kind::Node {
                let unlisted = || setup.relay.proxy().metric("node_replicas", "over_max_links");
                wait_eq("the unlisted replicas", (replicas - listed) as f64, unlisted);
            }
            wait_eq("the master's replicas", listed as u64, || setup.master.info().number("connected_slaves"));
            (sinks, setup)
        };
        let [samples] = Samples::by_short_turns(KINDS, prepare, |(sinks, setup)| [setup.cost_with(load, sinks).master]);
        let title = format!("Node mode: master's CPU, {replicas} replicas, {}", load.describe());
        Row::of(title, Unit::Seconds, &samples).ratio_to(Base::Direct)
    };
    vec![row(2), row(8)]
}

pub fn failover() -> Vec<Row> {
    let title = format!("Node mode: from the master's death to a replicated write, `down-after` {DOWN_AFTER:?}");
    vec![Row::of(title, Unit::Seconds, &Samples::take(KINDS, time_failover)).ratio_to(Base::Direct)]
}

struct Node {
    sidecar: Option<Proxy>,
    redis: Server,
}

impl Node {
    fn start(kind: Kind) -> Self {
        let redis = master();
        let node = Self { sidecar: (kind == Kind::Node).then(|| Proxy::sidecar(&redis)), redis };
        node.redis.set("replica-announce-port", &node.port().to_string());
        node
    }

    fn port(&self) -> u16 {
        self.sidecar.as_ref().map_or(self.redis.port(), Proxy::port)
    }
}

fn time_failover(kind: Kind) -> f64 {
    let [old, replicas @ ..] = [(); 3].map(|()| Node::start(kind));
    replicas.iter().for_each(|replica| replica.redis.follow(old.port()));
    wait_until("both replicas to acknowledge", || write_and_wait(old.port(), 2).is_some());
    let monitor = format!("sentinel monitor bench 127.0.0.1 {} 1", old.port());
    let down_after = format!("sentinel down-after-milliseconds bench {}", DOWN_AFTER.as_millis());
    let sentinel = Server::sentinel_with(old.redis.binary(), &[&monitor, &down_after]);
    let mut sentinel = sentinel.client();
    wait_eq("the replicas that Sentinel has reached", 2, || {
        let known = sentinel.run(&["SENTINEL", "REPLICAS", "bench"]);
        known.array().iter().filter(|fields| fields.array().contains(&Reply::Text("ok".into()))).count()
    });

    let old_port = old.port();
    let start = Instant::now();
    drop(old);
    loop {
        let address = sentinel.run(&["SENTINEL", "GET-MASTER-ADDR-BY-NAME", "bench"]);
        let port = address.array()[1].text().parse().expect("a port");
        if port != old_port && write_and_wait(port, 1).is_some() {
            return start.elapsed().as_secs_f64();
        }
        assert!(start.elapsed() < DEADLINE, "there was no failover");
        sleep(Duration::from_millis(5));
    }
}

/// `None` unless that many replicas acknowledge soon. Sentinel closes connections in a failover.
fn write_and_wait(port: u16, replicas: i64) -> Option<()> {
    let commands = [encode(&["INCR", "writes"]), encode(&["WAIT", &replicas.to_string(), "10"])];
    let replies = Client::try_connect(port).ok()?.pipeline(&commands).ok()?;
    matches!(replies[..], [Reply::Int(_), Reply::Int(count)] if count >= replicas).then_some(())
}
