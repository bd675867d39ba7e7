//! Snapshots come from read-only replicas, so that the master need not fork.

use std::time::Duration;

use crate::harness::*;

const FROM_DONORS: &str = r#"snapshot_fetches_total{source="donor",result="ok"}"#;

fn with_donors(donors: &[String], more: &str) -> String {
    format!("storage.backlog_size = '2MiB'\nsnapshot.donors = {donors:?}\n{more}")
}

/// Writes a whole backlog of [`with_donors`] and more, in steps that `replicas` can follow.
fn outrun_the_snapshot(master: &Server, db: u8, replicas: &[Server]) {
    for _ in 0..3 {
        master.churn(db, 1 << 20);
        converged(master, replicas);
    }
}

#[test]
fn with_a_donor_the_master_makes_no_full_sync_for_the_proxy_not_even_a_first() {
    let master = Server::start(&["repl-backlog-size 16mb"]);
    let donor = Server::replica_of(master.port(), &[]);
    // The stream names database 3 once, here. From then on only the donor's snapshots tell of it.
    donor.wait_link_up();
    master.churn(3, 1 << 10);
    converged(&master, [&donor]);
    let for_the_donor = (master.sync_full(), master.forks());

    let config = with_donors(&[donor.address()], "snapshot.min_interval = '100ms'");
    let proxy = Proxy::synced(master.port(), &config);
    let mut replicas = Vec::new();
    for _ in 0..8 {
        master.churn(3, 1 << 20);
        converged(&master, &replicas);
        replicas.push(Server::replica_of(proxy.port(), &[]));
        master.churn(3, 1 << 20);
        converged(&master, &replicas);
    }

    assert_eq!((master.sync_full(), master.forks()), for_the_donor);
    assert_eq!(proxy.count(r#"upstream_syncs_total{kind="donor"}"#), 1);
    assert!(donor.sync_full() >= 4, "the donor made {} snapshots", donor.sync_full());
}

#[test]
fn the_first_snapshot_comes_from_a_donor_under_writes() {
    let master = Server::start(&["repl-backlog-size 16mb"]);
    master.populate(2000, 1000);
    let donor = Server::replica_of(master.port(), &[]);
    let load = Load::start(&master);
    wait_until("the donor to follow the stream", || donor.link_up() && donor.keys() > 2010);
    let for_the_donor = master.sync_full();

    let proxy = Proxy::synced(master.port(), &format!("snapshot.donors = ['{}']", donor.address()));
    let replica = Server::replica_of(proxy.port(), &[]);
    load.advance(50);
    load.stop();

    converged(&master, [&replica]);
    assert_eq!((master.sync_full(), donor.sync_full()), (for_the_donor, 1));
}

#[test]
fn a_new_deployment_whose_only_donor_is_behind_the_proxy_comes_up_and_then_uses_it() {
    let master = Server::start(&[]);
    master.populate(100, 100);
    let donor = [Server::start(&[])];
    let config = with_donors(&[donor[0].address()], "snapshot.min_interval = '100ms'");
    let mut proxy = Proxy::new(master.port(), &config);
    donor[0].follow(proxy.port());
    proxy.restart();
    converged(&master, &donor);

    outrun_the_snapshot(&master, 0, &donor);
    // No replica has asked: with donors the proxy fetches ahead.
    wait_until("a snapshot from the donor", || proxy.count(FROM_DONORS) > 0);
    proxy.wait_status("/snapshot/fresh", true);

    converged(&master, [&Server::replica_of(proxy.port(), &[])]);
    assert_eq!(master.sync_full(), 1);
}

#[test]
fn donors_that_are_down_slow_writable_or_on_another_history_are_passed_over_with_the_reason() {
    let master = Server::start(&["repl-ping-replica-period 1"]);
    let stranger = Server::start(&[]);
    let down = Port::reserve();
    let slow = Server::replica_of(master.port(), &[]);
    let writable = Server::replica_of(master.port(), &["replica-read-only no"]);
    let foreign = Server::replica_of(stranger.port(), &[]);
    converged(&master, [&slow, &writable]);
    converged(&stranger, [&foreign]);
    writable.run(&["SET", "local", "key"]);
    slow.freeze();
    let unfit = [
        (loopback(down.number()).to_string(), "refused"),
        (slow.address(), "no answer"),
        (writable.address(), "writable"),
        (foreign.address(), "history"),
    ];
    let mut donors: Vec<_> = unfit.iter().map(|(address, _)| address.clone()).collect();
    let for_donors = master.sync_full();

    // With no fit donor and no history, the master is asked.
    let proxy = Proxy::synced(master.port(), &with_donors(&donors, "upstream.timeout = '3s'"));
    assert_eq!(master.sync_full(), for_donors + 1);
    for (address, reason) in &unfit {
        proxy.wait_log(&[address, reason]);
    }

    let fit = Server::replica_of(proxy.port(), &[]);
    converged(&master, [&fit]);
    donors.push(fit.address());
    proxy.configure(&with_donors(&donors, "upstream.timeout = '3s'"));
    assert_eq!(proxy.post("/reload").code, 200);
    proxy.refresh().unwrap();

    assert_eq!((master.sync_full(), fit.sync_full()), (for_donors + 1, 1));
    assert_eq!((writable.sync_full(), foreign.sync_full()), (0, 0));
}

#[test]
fn a_donor_with_a_newer_rdb_format_than_the_master_is_passed_over() {
    let Some(redis_6) = REDIS_6_2.binary() else { return };
    let Some(redis_8) = REDIS_8_8.binary() else { return };
    let master = Server::start_with(redis_6, &[]);
    master.populate(100, 100);
    let donor = Server::replica_with(redis_8, master.port(), &[]);
    converged(&master, [&donor]);

    let proxy = Proxy::synced(master.port(), &with_donors(&[donor.address()], ""));
    proxy.wait_log(&[&donor.address(), "format"]);
    assert_eq!(proxy.status("/snapshot/format"), "REDIS0009");

    proxy.refresh().unwrap();
    assert_eq!(proxy.status("/snapshot/format"), "REDIS0009");
    converged(&master, [&Server::replica_with(redis_6, proxy.port(), &[])]);
}

#[test]
fn with_no_donor_left_the_master_is_asked_only_for_a_replica_in_need() {
    let master = Server::start(&[]);
    let down = Port::reserve();
    let donors = [loopback(down.number()).to_string()];
    let proxy = Proxy::synced(master.port(), &with_donors(&donors, "snapshot.min_interval = '100ms'"));

    outrun_the_snapshot(&master, 0, &[]);
    wait_eq("snapshot_usable", 0, || proxy.count("snapshot_usable"));
    holds_for("the master left alone", Duration::from_secs(2), || master.sync_full() == 1);

    converged(&master, [&Server::replica_of(proxy.port(), &[])]);
    assert_eq!(master.sync_full(), 2);
}

#[test]
fn a_donor_that_dies_mid_snapshot_is_replaced_by_the_master_for_a_replica_in_need() {
    let master = Server::start(&[]);
    master.populate(2000, 1000);
    let donor = [Server::replica_of(master.port(), &[])];
    converged(&master, &donor);
    let relay = Relay::start(donor[0].port());
    let config = with_donors(&[relay.address()], "snapshot.refresh = 'on-demand'");
    let proxy = Proxy::synced(master.port(), &config);
    outrun_the_snapshot(&master, 0, &donor);
    proxy.wait_caught_up(&master);
    let before = master.sync_full();

    relay.stop_after(1 << 20);
    let replica = Server::replica_of(proxy.port(), &[]);
    relay.wait_stopped();
    relay.refuse();

    converged(&master, [&replica]);
    assert_eq!(master.sync_full(), before + 1);
}

/// A master and its donor, and a proxy that was away for longer than the master's backlog lasts.
fn after_a_long_outage(config: &[&str]) -> (Server, Server, Proxy) {
    let master = Server::start(&[&["repl-backlog-size 1mb"], config].concat());
    master.populate(100, 100);
    let donor = Server::replica_of(master.port(), &[]);
    converged(&master, [&donor]);
    let mut proxy = Proxy::synced(master.port(), &format!("snapshot.donors = ['{}']", donor.address()));
    proxy.kill();
    outrun_the_snapshot(&master, 0, std::slice::from_ref(&donor));
    (master, donor, proxy)
}

#[test]
fn the_master_buffers_nothing_while_a_slow_donors_snapshot_arrives() {
    let (master, donor, mut proxy) = after_a_long_outage(&["client-output-buffer-limit replica 4mb 0 0"]);
    donor.set("rdb-key-save-delay", "40000");
    proxy.restart();
    wait_eq("the proxy to join the stream", 2, || master.info().number("connected_slaves"));

    // Many times the limit, in steps that any reader can follow. The snapshot may be whole before the last.
    for _ in 0..24 {
        master.churn(0, 1 << 20);
        master.run(&["INCR", "n"]);
        wait_until("the master to have sent it", || {
            let links = master.run(&["CLIENT", "LIST", "TYPE", "replica"]);
            let mut buffers = links.text().split(' ').filter_map(|field| field.strip_prefix("omem="));
            buffers.all(|bytes| bytes.parse::<u64>().unwrap() < 1 << 17)
        });
    }

    proxy.wait_caught_up(&master);
    converged(&master, [&Server::replica_of(proxy.port(), &[])]);
    assert_eq!((master.sync_full(), donor.sync_full()), (1, 2));
    assert_eq!(proxy.count("upstream_syncs_total"), 1);
}

#[test]
fn the_masters_connection_is_kept_alive_while_a_donor_takes_long_to_begin() {
    let (master, donor, mut proxy) = after_a_long_outage(&["timeout 1"]);
    donor.set("repl-diskless-sync", "yes");
    donor.set("repl-diskless-sync-delay", "3");
    proxy.restart();
    proxy.wait_link("up");
    assert_eq!((master.sync_full(), donor.sync_full()), (1, 2));
}

#[test]
fn a_donor_is_not_forked_in_a_loop_for_a_master_that_refuses_the_stream() {
    let (master, donor, mut proxy) = after_a_long_outage(&[]);
    master.run(&["ACL", "SETUSER", "default", "-psync"]);
    proxy.restart();
    wait_eq("the donor's full syncs", 2, || donor.sync_full());
    holds_for("a pause between forks", Duration::from_millis(1500), || donor.sync_full() == 2);
}
