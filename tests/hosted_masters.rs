//! Wherever a stock replica goes on with an unusual master, so does the proxy.

use std::time::Duration;

use crate::harness::*;

/// Has a stock replica and a proxy each sync and resume, and the proxy fetch, through a relay that replaces texts.
fn follows_like_a_stock_replica(master: &Server, replacements: &[[&str; 2]]) {
    master.populate(100, 100);
    let hosted = Relay::start(master.port());
    hosted.replace(replacements);
    let stock = Server::replica_of(hosted.port(), &[]);
    converged(master, [&stock]);

    let proxy = Proxy::synced(hosted.port(), "upstream.announce_ip = '127.0.0.1'");
    let replica = Server::replica_of(proxy.port(), &[]);
    master.run(&["INCR", "n"]);
    converged(master, [&stock, &replica]);
    hosted.cut();
    master.run(&["INCR", "n"]);
    converged(master, [&stock, &replica]);
    assert_eq!(master.sync_full(), 2);
    proxy.refresh().unwrap();
}

#[test]
fn extra_fields_after_the_answers_to_psync_are_ignored() {
    let master = Server::start(QUIET);
    let hosted = Relay::start(master.port());
    hosted.add_to_lines(&["+FULLRESYNC ", "+CONTINUE "], " 0 17");
    master.populate(100, 100);
    let stock = Server::replica_of(hosted.port(), &[]);
    converged(&master, [&stock]);

    let proxy = Proxy::synced(hosted.port(), "");
    let replica = Server::replica_of(proxy.port(), &[]);
    hosted.cut();
    master.run(&["INCR", "n"]);
    converged(&master, [&stock, &replica]);
    assert_eq!(master.sync_full(), 2);
}

#[test]
fn any_replconf_option_may_be_refused() {
    let unknown = [
        ["listening-port", "listening-p0rt"],
        ["ip-address", "ip-addr3ss"],
        ["rdb-only", "rdb-0nly"],
        ["$4\r\ncapa\r\n$12\r\nproxy-link", "$4\r\nc4pa\r\n$12\r\nproxy-link"],
    ];
    let master = Server::start(QUIET);
    // A Redis 8 replica cannot do without `rdb-only` if the master offers it a second connection. Others refuse this.
    master.client().call(&["CONFIG", "SET", "repl-rdb-channel", "no"]);
    follows_like_a_stock_replica(&master, &unknown);
}

#[test]
fn info_may_be_refused_in_any_words() {
    // Redis answers `ECHO` with no argument with a plain error.
    follows_like_a_stock_replica(&Server::start(QUIET), &[["$4\r\nINFO", "$4\r\nECHO"]]);
}

#[test]
fn a_master_that_turns_everyone_away_is_quoted() {
    let master = Server::start(&[]);
    let mut only_client = master.client();
    only_client.run(&["CONFIG", "SET", "maxclients", "1"]);
    let proxy = Proxy::start(master.port(), "");
    proxy.wait_log(&["max number of clients"]);
    only_client.run(&["CONFIG", "SET", "maxclients", "100"]);
    proxy.wait_link("up");
}

#[test]
fn a_record_at_which_no_server_answers_is_passed_over() {
    let master = Server::start(&[]);
    let hangs_up = std::net::TcpListener::bind(("127.0.0.2", master.port())).unwrap();
    std::thread::spawn(move || hangs_up.incoming().for_each(drop));
    let mut proxy = Proxy::new(0, &format!("upstream.address = '{TWO_RECORDS}:{}'", master.port()));
    let _shim = Shim::load_into(&mut proxy);
    proxy.restart();
    proxy.wait_link("up");
}

#[test]
fn a_master_that_refuses_every_resume_is_not_forked_in_a_loop() {
    let master = Server::start(QUIET);
    master.populate(2000, 1000);
    let relay = Relay::start(master.port());
    let proxy = Proxy::synced(relay.port(), "");
    // INFO promises a partial resync, and the answer to the request cannot be read.
    let id = master.id();
    relay.replace(&[[&format!("$40\r\n{id}"), &format!("$40\r\n{}", "0".repeat(40))], ["+FULLRESYNC", "+FULLRESYNK"]]);
    relay.cut();
    wait_eq("full syncs", 2, || master.sync_full());
    holds_for("a pause between forks", Duration::from_millis(1500), || master.sync_full() == 2);
    proxy.wait_log(&["pausing to spare the master"]);
}

#[test]
fn a_full_sync_that_overflows_the_masters_buffer_names_the_limit() {
    let limit = "client-output-buffer-limit replica 2mb 0 0";
    let master = Server::start(&[limit, "repl-backlog-size 1mb", "rdb-key-save-delay 100000"]);
    master.populate(300, 10);
    let proxy = Proxy::start(master.port(), "");
    wait_eq("the full sync to begin", 1, || master.forks());
    master.churn(0, 8 << 20);

    proxy.wait_log(&["WARN", "client-output-buffer-limit"]);
    wait_until("the status to name it", || {
        proxy.status("/upstream/reason").as_str().is_some_and(|reason| reason.contains("client-output-buffer-limit"))
    });
}
