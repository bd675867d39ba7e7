//! The cast that most fault tests start from, and the moves that they share.

use super::{Proxy, Relay, Server, Shim, converged, encode, wait_until};

/// A master with room for any outage in these tests, and no PING to shift an exact offset.
pub const QUIET: &[&str] = &["repl-backlog-size 32mb", "repl-ping-replica-period 3600"];

/// master → relay → proxy → replica, converged, after one full sync on each hop.
pub struct Scene {
    pub replica: Server,
    pub proxy: Proxy,
    pub shim: Shim,
    pub relay: Relay,
    pub master: Server,
}

/// Where in the stream a link stops.
#[derive(Clone, Copy)]
pub enum Inside {
    Value,
    Transaction,
}

impl Scene {
    pub fn start(config: &str) -> Self {
        let master = Server::start(QUIET);
        master.populate(200, 1000);
        let relay = Relay::start(master.port());
        let mut proxy = Proxy::new(relay.port(), config);
        // So that the master's count of syncs shows every fetch.
        proxy.env("PSYNC_PROXY_SNAPSHOT_ASK_REPLICAS", "false");
        let shim = Shim::load_into(&mut proxy);
        proxy.restart();
        proxy.wait_status("/snapshot/usable", true);
        let replica = Server::replica_of(proxy.port(), QUIET);
        let scene = Self { replica, proxy, shim, relay, master };
        scene.write_and_converge();
        scene
    }

    /// Shows that the stream flows, and that all before it arrived exactly once.
    #[track_caller]
    pub fn write_and_converge(&self) {
        self.master.run(&["INCR", "n"]);
        converged(&self.master, [&self.replica]);
    }

    /// Full syncs so far: those that the present master gave, and those that the replica took.
    pub fn full_syncs(&self) -> (u64, u64) {
        (self.master.sync_full(), full_syncs_taken(&self.replica))
    }

    /// Another replica of the proxy, converged.
    #[track_caller]
    pub fn join(&self) -> Server {
        let replica = Server::replica_of(self.proxy.port(), QUIET);
        converged(&self.master, [&replica]);
        replica
    }

    /// A direct replica of the master, converged. It costs the master no full sync.
    #[track_caller]
    pub fn heir(&self) -> Server {
        let heir = self.join();
        heir.follow(self.master.port());
        converged(&self.master, [&heir]);
        heir
    }

    /// Makes `next` the master that the proxy reaches, and returns the one before.
    pub fn switch_to(&mut self, next: Server) -> Server {
        self.relay.point_at(next.port());
        self.relay.cut();
        self.relay.resume();
        std::mem::replace(&mut self.master, next)
    }

    /// Writes to the master, and stops the link once the proxy has only a part of that write.
    #[track_caller]
    pub fn stop_inside(&self, place: Inside) {
        // With database 0 selected in the stream, the next bytes are exactly the commands below.
        self.write_and_converge();
        let (multi, incr) = (encode(&["MULTI"]), encode(&["INCR", "n"]));
        let (part, commands) = match place {
            // The value reads like commands, so any cut in it looks like a boundary.
            Inside::Value => (100_000, vec![encode(&[b"APPEND", &b"v"[..], &incr.repeat(10_000)])]),
            Inside::Transaction => (multi.len() + incr.len(), vec![multi, incr.clone(), incr, encode(&["EXEC"])]),
        };
        let stop = self.master.offset() + part as u64;
        self.relay.stop_after(part as u64);
        self.master.client().pipeline(&commands).unwrap();
        self.proxy.wait_status("/history/offset", stop);
    }
}

/// Full syncs that `replica` has begun, from whomever, across its own restarts.
pub fn full_syncs_taken(replica: &Server) -> u64 {
    let log = replica.log();
    // The second is how Redis 8 begins one from a master that offers a second connection.
    (log.matches("Full resync from").count() + log.matches("initialize RDB channel").count()) as u64
}

/// Waits until the proxy's files hold all that it has received by now.
#[track_caller]
pub fn wait_written(proxy: &Proxy) {
    let head = proxy.offset();
    wait_until("the backlog to be written", || proxy.status("/backlog/written_offset").as_u64() >= Some(head));
}
