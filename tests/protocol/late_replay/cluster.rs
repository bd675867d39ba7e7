//! The write commands that only a cluster has. Its replicas follow no recording, so the late one is frozen instead.

use std::time::Duration;

use crate::protocol::against_real_servers::servers::{Binary, Port, Reply, Server, holds_for, wait_eq, wait_for};

const LIFETIME: Duration = Duration::from_secs(1);

/// Each deletes the keys of one slot, in a way of its own server.
pub const COMMANDS: [&str; 2] = ["trimslots", "cluster|flushslot"];

/// Panics if `command`, one of [`COMMANDS`], leaves a late replica with other data than its master.
pub fn examine(binary: &'static Binary, command: &str) {
    let [(master, master_bus), (late, _late_bus)] = [(); 2].map(|()| {
        let bus = Port::reserve();
        let config = ["cluster-enabled yes", "cluster-require-full-coverage no", "cluster-node-timeout 600000"];
        (Server::start_with(binary, &[&config[..], &[&format!("cluster-port {}", bus.number())]].concat()), bus)
    });
    master.run(&["CLUSTER", "ADDSLOTSRANGE", "0", "16383"]);
    late.run(&["CLUSTER", "MEET", "127.0.0.1", &master.port().to_string(), &master_bus.number().to_string()]);
    succeed(&late, &["CLUSTER", "REPLICATE", master.run(&["CLUSTER", "MYID"]).text()]);
    succeed(&master, &["SET", "{other}lasting", "1"]);
    wait_eq("the replica's keys", 1, || late.keys());

    late.freeze();
    let mut client = master.client();
    client.run(&["SET", "{slot}lasting", "1"]);
    client.run(&["SET", "{slot}fleeting", "1", "PX", &LIFETIME.as_millis().to_string()]);
    let slot = client.run(&["CLUSTER", "KEYSLOT", "slot"]).int().to_string();
    if command == "trimslots" {
        client.run(&["CLUSTER", "DELSLOTS", &slot]);
        client.run(&["TRIMSLOTS", "RANGES", "1", &slot, &slot]);
    } else {
        client.run(&["CLUSTER", "FLUSHSLOT", &slot]);
    }
    wait_eq("the master's keys", 1, || master.keys());
    holds_for("the master's keys", LIFETIME, || master.keys() == 1);

    late.thaw();
    let offset = master.offset();
    wait_eq("the late replica to catch up", true, || late.offset() >= offset);
    wait_eq(&format!("the digest after a late {command}"), master.digest(), || late.digest());
    assert_eq!(master.sync_full(), 1);
}

/// A new cluster refuses commands until its nodes have met.
fn succeed(server: &Server, command: &[&str]) {
    wait_for(&format!("{command:?} to succeed"), || match server.client().call(command) {
        Reply::Error(refusal) => Err(refusal),
        _ => Ok(()),
    });
}
