//! When the proxy turns to another server, nothing stays with the one before or waits for it.

use crate::harness::*;

fn turn_to(proxy: &Proxy, server: &Server, config: &str) {
    proxy.configure(&format!("upstream.address = '{}'\n{config}", server.address()));
    assert_eq!(proxy.post("/reload").code, 200);
}

#[test]
fn ack_links_move_with_the_main_link() {
    let master = Server::start(QUIET);
    let cascade = Server::replica_of(master.port(), QUIET);
    converged(&master, [&cascade]);
    let proxy = Proxy::synced(cascade.port(), "ack.links = 2");
    let replicas = [(); 2].map(|()| Server::replica_of(proxy.port(), &[]));
    master.run(&["INCR", "n"]);
    converged(&master, &replicas);
    wait_eq("links to the cascade", 2, || cascade.info().number("connected_slaves"));

    turn_to(&proxy, &master, "ack.links = 2");

    wait_eq("links to the cascade", 0, || cascade.info().number("connected_slaves"));
    wait_eq("the probe to leave too", 1, || cascade.run(&["CLIENT", "LIST", "TYPE", "normal"]).text().lines().count());
    let mut client = master.client();
    client.run(&["INCR", "n"]);
    assert_eq!(client.run(&["WAIT", "3", "30000"]).int(), 3);
    assert_eq!(proxy.count("upstream_ack_links"), 2);
}

#[test]
fn a_fetch_from_a_master_that_hangs_ends_when_it_is_replaced() {
    const PATIENT: &str = "upstream.timeout = '10m'";
    let master = Server::start(QUIET);
    let heir = Server::replica_of(master.port(), QUIET);
    master.populate(100, 100);
    converged(&master, [&heir]);
    let proxy = Proxy::synced(master.port(), PATIENT);
    master.freeze();
    assert_eq!(proxy.post("/snapshot/refresh").code, 202);
    proxy.wait_status("/fetch/running", true);

    heir.promote();
    turn_to(&proxy, &heir, PATIENT);

    proxy.wait_status("/fetch/running", false);
    proxy.wait_caught_up(&heir);
    proxy.wait_link("up");
    // On a slow disk the first fetch has not chosen its master yet, and goes to the new one.
    let before = heir.sync_full();
    proxy.refresh().unwrap();
    assert!(before <= 1 && heir.sync_full() == before + 1);
}

#[test]
fn a_fetch_outlasts_a_broken_link_to_the_same_master() {
    let master = Server::start(QUIET);
    master.populate(100, 100);
    let proxy = Proxy::synced(master.port(), "");
    wait_until("the link to be online", || master.info().text("slave0").contains("online"));
    let link = master.run(&["CLIENT", "LIST", "TYPE", "replica"]);
    let id = link.text().strip_prefix("id=").and_then(|rest| rest.split(' ').next()).unwrap();
    master.set("rdb-key-save-delay", "20000");
    assert_eq!(proxy.post("/snapshot/refresh").code, 202);
    wait_eq("the fetch to begin", 2, || master.sync_full());

    master.run(&["CLIENT", "KILL", "ID", id]);

    wait_eq("snapshots stored", 2, || proxy.count(r#"snapshot_fetches_total{result="ok"}"#));
    assert_eq!((master.sync_full(), master.info().number("sync_partial_ok")), (2, 1));
}
