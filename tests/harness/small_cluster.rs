//! Makes running servers a Cluster, with as little as that takes.

use super::{Binary, Port, REDIS_8_8, Reply, Server, wait_until};

pub struct ClusterSeat {
    pub id: String,
    /// The port that it gives the others.
    pub port: u16,
    bus: Port,
}

impl ClusterSeat {
    /// The chosen server, if it lets the bus have any port.
    pub fn binary() -> Option<&'static Binary> {
        Some(Binary::chosen()).filter(|chosen| chosen.version >= (7, 0)).or_else(|| REDIS_8_8.binary())
    }

    /// Restarts `server` in cluster mode. `port` is its own, or its sidecar's.
    pub fn take(server: &mut Server, port: u16) -> Self {
        let bus = Port::reserve();
        let ports = ["cluster-port", "cluster-announce-bus-port"].map(|name| format!("{name} {}", bus.number()));
        server.restart_with(&["cluster-enabled yes", "cluster-allow-replica-migration no", &ports[0], &ports[1]]);
        Self { id: server.run(&["CLUSTER", "MYID"]).text().to_owned(), port, bus }
    }

    /// Gives the first servers the ranges of `slots`, and returns once all know each other.
    pub fn form(members: &[(&Server, &Self)], slots: &[(u16, u16)]) {
        for ((server, _), (first, last)) in members.iter().zip(slots) {
            server.run(&["CLUSTER", "ADDSLOTSRANGE", &first.to_string(), &last.to_string()]);
        }
        for (index, (server, _)) in members.iter().enumerate() {
            for (_, other) in &members[index + 1..] {
                server.run(&["CLUSTER", "MEET", "127.0.0.1", &other.port.to_string(), &other.bus.number().to_string()]);
            }
        }
        for (server, _) in members {
            wait_until("the Cluster to form", || {
                let nodes = server.run(&["CLUSTER", "NODES"]);
                members.iter().all(|(_, seat)| nodes.text().contains(&seat.id))
                    && server.run(&["CLUSTER", "INFO"]).text().contains("cluster_state:ok")
            });
        }
    }

    pub fn add_replica(&self, replica: &Server) {
        wait_until("it to know its master", || {
            matches!(replica.client().call(&["CLUSTER", "REPLICATE", &self.id]), Reply::Text(_))
        });
    }
}
