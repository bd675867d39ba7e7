//! The three ways to feed replicas: from the master, through a stock replica, or through the proxy.

use std::ops::Deref;

use crate::cpu::CpuClock;
use crate::link::{Endpoint, Link, Position};
use crate::load::Load;
use crate::proxy::Proxy;
use crate::servers::{Binary, Process, REDIS_8_8, Server, VALKEY_9_1, wait_until};
use crate::sinks::Sinks;

pub const REPLICAS: usize = 32;
/// As many replicas as most users have.
pub const FEW: usize = 3;

/// No server drops a replica for falling behind, so that all set-ups do the same work.
pub const NO_BUFFER_LIMIT: &str = "client-output-buffer-limit replica 0 0 0";

/// Valkey, because it can feed both cascades. Redis 8.8 writes an RDB that Valkey refuses.
pub fn master() -> Server {
    Server::start_with(VALKEY_9_1.required(), &[NO_BUFFER_LIMIT])
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Direct,
    Redis,
    Valkey,
    Proxy,
    /// The proxy as the master's sidecar in node mode.
    Node,
    /// A loop that does the least that a relay has to. Its `Setup` is a direct one, to which the measure adds the loop.
    Floor,
}

impl Kind {
    pub const RELAYS: [Self; 3] = [Self::Proxy, Self::Redis, Self::Valkey];
    pub const ALL: [Self; 4] = [Self::Proxy, Self::Redis, Self::Valkey, Self::Direct];
}

pub enum Relay {
    None,
    Cascade(Server),
    Proxy(Proxy),
}

impl Relay {
    pub fn proxy(&self) -> &Proxy {
        let Self::Proxy(proxy) = self else { panic!("this set-up has no proxy") };
        proxy
    }
}

/// A master that several set-ups share, or that one has to itself.
pub enum Master<'a> {
    Shared(&'a Server),
    Own(Box<Server>),
}

impl<'a> From<&'a Server> for Master<'a> {
    fn from(server: &'a Server) -> Self {
        Self::Shared(server)
    }
}

impl From<Server> for Master<'_> {
    fn from(server: Server) -> Self {
        Self::Own(Box::new(server))
    }
}

impl Deref for Master<'_> {
    type Target = Server;

    fn deref(&self) -> &Server {
        match self {
            Self::Shared(server) => server,
            Self::Own(server) => server,
        }
    }
}

/// A master, and the place where its replicas connect.
pub struct Setup<'a> {
    pub relay: Relay,
    pub master: Master<'a>,
    pub endpoint: Endpoint,
}

/// CPU seconds.
pub struct Cost {
    pub master: f64,
    /// Of whichever process feeds the replicas.
    pub feeder: f64,
}

impl<'a> Setup<'a> {
    /// Returns once the relay has synced.
    pub fn new(master: impl Into<Master<'a>>, kind: Kind) -> Self {
        let master = master.into();
        let relay = match kind {
            Kind::Direct | Kind::Floor => Relay::None,
            Kind::Redis => cascade(REDIS_8_8.required(), &master, &[]),
            Kind::Valkey => cascade(VALKEY_9_1.required(), &master, &[]),
            Kind::Proxy => Relay::Proxy(Proxy::synced(&master, "")),
            Kind::Node => Relay::Proxy(Proxy::sidecar(&master)),
        };
        Self::with_relay(master, relay)
    }

    pub fn with_relay(master: impl Into<Master<'a>>, relay: Relay) -> Self {
        let master = master.into();
        let port = match &relay {
            Relay::None => master.port(),
            Relay::Cascade(server) => server.port(),
            Relay::Proxy(proxy) => proxy.port(),
        };
        let setup = Self { master, relay, endpoint: Endpoint { port, tls: None } };
        if setup.master.info().number("repl_backlog_active") == 0 {
            // A master keeps no stream until its first full sync.
            Link::full_sync(&setup.endpoint);
        }
        setup
    }

    pub fn feeder(&self) -> &Process {
        match &self.relay {
            Relay::None => self.master.process(),
            Relay::Cascade(server) => server.process(),
            Relay::Proxy(proxy) => proxy.process(),
        }
    }

    pub fn proxy(&mut self) -> &mut Proxy {
        let Relay::Proxy(proxy) = &mut self.relay else { panic!("this set-up has no proxy") };
        proxy
    }

    /// Waits until the relay has dealt with all that the master has written, and returns that place.
    pub fn settle(&self) -> Position {
        let info = self.master.info();
        let offset = info.number("master_repl_offset");
        match &self.relay {
            Relay::None => {}
            Relay::Cascade(server) => wait_until("the cascade to catch up", || server.offset() >= offset),
            Relay::Proxy(proxy) => proxy.wait_written(offset),
        }
        Position { id: info.text("master_replid"), offset }
    }

    /// Replicas that are known to be receiving the live stream.
    pub fn attach(&self, count: usize) -> Sinks {
        let sinks = Sinks::attach(&self.endpoint, &self.settle(), count);
        self.master.run(&["SET", "attached", "1"]);
        sinks.wait_for(self.master.offset());
        sinks
    }

    /// What it costs to bring `load` to that many replicas.
    pub fn cost(&self, load: Load, replicas: usize) -> Cost {
        self.cost_with(load, &self.attach(replicas))
    }

    pub fn cost_with(&self, load: Load, sinks: &Sinks) -> Cost {
        let master = CpuClock::start(self.master.process());
        let feeder = CpuClock::start(self.feeder());
        load.run(&self.master);
        sinks.wait_for(self.master.offset());
        self.settle();
        Cost { master: master.seconds(), feeder: feeder.seconds() }
    }
}

pub fn cascade(binary: &'static Binary, master: &Server, config: &[&str]) -> Relay {
    let server = Server::replica_with(binary, master.port(), &[&[NO_BUFFER_LIMIT], config].concat());
    server.wait_link_up();
    Relay::Cascade(server)
}
