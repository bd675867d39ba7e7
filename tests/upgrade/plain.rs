//! Plain proxies: replaced in place, in a chain, and read by the other release's subcommands.

use serde_json::json;

use super::*;
use crate::backup::{Moment, digest_of_aof, load_rdb, with_helper, write_at_random};
use crate::status_all::wait_rows;

/// Full syncs and forks of the master, and those of each replica.
#[track_caller]
fn assert_each_synced_once(master: &Server, replicas: &[Server]) {
    converged(master, replicas);
    assert_eq!((master.sync_full(), master.forks()), (1, 1));
    for replica in replicas {
        assert_eq!((full_syncs_taken(replica), replica.forks()), (1, 0));
    }
}

fn join(proxy: &Proxy) -> Server {
    let replica = Server::replica_of(proxy.port(), QUIET);
    replica.wait_link_up();
    replica
}

#[track_caller]
fn wait_counts_a_replica(master: &Server) {
    let mut client = master.client();
    client.run(&["INCR", "waited"]);
    assert!(client.run(&["WAIT", "1", "30000"]).int() >= 1);
}

#[test]
#[ignore = "needs an earlier release"]
fn a_proxy_is_upgraded_and_rolled_back_in_place_with_no_full_sync() {
    let master = Server::start(QUIET);
    master.populate(200, 1000);
    let mut proxy = Earlier.synced(master.port(), "storage.memory = '256KiB'");
    let snapshot = |proxy: &Proxy| ["id", "offset", "timestamp"].map(|name| proxy.status(&format!("/snapshot/{name}")));
    let first_snapshot = snapshot(&proxy);
    let load = Load::start(&master);
    let mut replicas = vec![join(&proxy), join(&proxy)];
    master.churn(0, 1 << 20);

    for (release, is_killed) in [(Present, false), (Earlier, false), (Present, true), (Earlier, true)] {
        // This one resumes from bytes that the other release wrote.
        replicas[0].freeze();
        load.advance(50);
        if is_killed {
            release.start(&mut proxy);
        } else {
            release.replace(&mut proxy);
        }
        load.advance(50);
        replicas[0].thaw();
        replicas.push(join(&proxy));
        proxy.wait_replicas("online", replicas.len() as u64);
        wait_counts_a_replica(&master);
        assert_eq!((proxy.full_syncs(), snapshot(&proxy)), (1, first_snapshot.clone()), "{release:?}");
        assert_eq!(proxy.count("storage_corruptions_total"), 0);
    }
    load.stop();
    assert_each_synced_once(&master, &replicas);
    assert!(proxy.terminate().success());
    for release in [Earlier, Present] {
        release.run(&mut proxy, &["verify"]);
    }
}

/// Each proxy is then replaced by the other release, so that the chain is mixed in one way and then in the other.
fn compressed_chain(top: ProxyRelease) {
    let master = Server::start(QUIET);
    master.populate(200, 1000);
    let mut upper = top.synced(master.port(), "");
    let load = Load::start(&master);
    let mut lower = top.other().synced(upper.port(), "upstream.compression = 'zstd'\nsnapshot.ask_replicas = false");
    let mut replicas = vec![join(&upper), join(&lower)];
    let mut flows = |lower: &Proxy| {
        load.advance(100);
        replicas.push(join(lower));
        lower.wait_caught_up(&master);
        let received = |form| lower.count(&format!(r#"compression_{form}_bytes_total{{direction="received"}}"#));
        assert!((1..received("plain")).contains(&received("wire")), "the link is not compressed");
        // Only the replicas at the far end can answer.
        replicas[0].freeze();
        wait_counts_a_replica(&master);
        replicas[0].thaw();
    };
    flows(&lower);
    top.other().replace(&mut upper);
    flows(&lower);
    top.replace(&mut lower);
    flows(&lower);
    load.stop();
    assert_each_synced_once(&master, &replicas);
    for proxy in [&upper, &lower] {
        assert_eq!(proxy.count(r#"upstream_syncs_total{kind="full"}"#), 0);
    }

    // A later snapshot crosses too.
    upper.refresh().unwrap();
    lower.refresh().unwrap();
    assert_eq!(lower.status("/snapshot/offset"), upper.status("/snapshot/offset"));
    converged(&master, [&join(&lower)]);
    assert_eq!(master.forks() + replicas[0].forks(), 2);
}

#[test]
#[ignore = "needs an earlier release"]
fn a_compressed_chain_works_with_the_earlier_release_on_top() {
    compressed_chain(Earlier);
}

#[test]
#[ignore = "needs an earlier release"]
fn a_compressed_chain_works_with_the_present_release_on_top() {
    compressed_chain(Present);
}

#[test]
#[ignore = "needs an earlier release"]
fn each_release_shows_the_status_of_the_other_and_has_it_refresh() {
    for release in [Earlier, Present] {
        let master = Server::start(QUIET);
        let mut proxy = release.synced(master.port(), "");
        let load = Load::start(&master);
        let replica = join(&proxy);
        proxy.wait_replicas("online", 1);
        status_is_understood(release, &mut proxy, &[replica.address()]);
        release.other().run(&mut proxy, &["refresh"]);
        assert!(proxy.status("/snapshot/offset").as_u64() > Some(0));
        load.stop();
        converged(&master, [&replica]);

        proxy.use_program(None);
        let rows = [
            json!({ "address": master.address(), "role": "master" }),
            json!({ "address": proxy.address(), "role": "proxy", "sidecar_version": release.version() }),
            json!({ "address": replica.address(), "master": proxy.address() }),
        ];
        wait_rows(&proxy, &[], 0, &rows);
    }
}

#[test]
#[ignore = "needs an earlier release"]
fn export_reads_what_the_earlier_release_wrote_whether_that_runs_or_not() {
    let master = Server::start(QUIET);
    write_at_random(&master, 100);
    let mut proxy = Earlier.synced(master.port(), "");
    write_at_random(&master, 500);
    let past = Moment::of(&master, &proxy);
    write_at_random(&master, 500);
    master.run(&["SET", "last", "1"]);
    let present = Moment::of(&master, &proxy);
    wait_written(&proxy);

    let aof = |proxy: &mut Proxy, point: &[&str]| {
        Present.run(proxy, &[&["export", "--output", "export.aof"], point].concat());
        digest_of_aof(master.binary(), &proxy.dir().join("export.aof"))
    };
    let exports = |proxy: &mut Proxy| {
        assert_eq!(aof(proxy, &["--offset", &past.offset]), past.digest);
        assert_eq!(aof(proxy, &["--at", &past.time]), past.digest);
        succeeds(with_helper(proxy, &master, &["export", "--output", "export.rdb"]));
        assert_eq!(load_rdb(master.binary(), &proxy.dir().join("export.rdb"), &[]).digest(), present.digest);
        let log = Present.run(proxy, &["log", "--key", "last"]);
        assert!(log.contains("SET"), "{log}");
    };
    exports(&mut proxy);
    assert!(proxy.terminate().success());
    let before = contents(&proxy.data_dir());
    exports(&mut proxy);
    assert_eq!(aof(&mut proxy, &[]), present.digest);
    assert!(contents(&proxy.data_dir()) == before, "an export changed the directory");
    assert_eq!(master.forks(), 1);

    // The earlier releases do not record whether any hash field has a deadline, so this asks for a new snapshot.
    Earlier.start(&mut proxy);
    proxy.wait_link("up");
    assert_eq!(aof(&mut proxy, &[]), present.digest);
    assert_eq!(master.forks(), 1 + u64::from(master.binary().has_field_expiries()));
}
