//! In a Cluster each shard is a history of its own, recorded with its slots.

use super::*;

#[test]
fn shards_share_one_url_and_are_restored_together_or_not_at_all() {
    let Some(binary) = ClusterSeat::binary() else { return };
    let shelf = Shelf::new();
    let mut shards = [(); 2].map(|()| Server::start_with(binary, QUIET));
    let seats = shards.each_mut().map(|shard| {
        let port = shard.port();
        ClusterSeat::take(shard, port)
    });
    ClusterSeat::form(&[(&shards[0], &seats[0]), (&shards[1], &seats[1])], &[(0, 8191), (8192, 16383)]);
    // The tag b is in slot 3300, and a in 15495.
    shards[0].run(&["SET", "{b}early", "1"]);
    shards[1].run(&["SET", "{a}idle", "2"]);
    let target = Server::start_with(binary, &[]);
    let restore = |options: &[&str]| {
        let keys = ["restore", "--from-archive", "--keys", "*", "--yes", "--to", &target.address()];
        with_helper(&shelf.reader, &target, &[&keys, options].concat())
    };

    let busy = Proxy::synced(shards[0].port(), &shelf.settings(""));
    wait_archived(&shards[0], &busy);
    fails_with(restore(&[]), "only 8192 of the Cluster's 16384 slots");
    let idle = Proxy::synced(shards[1].port(), &shelf.settings(""));
    wait_archived(&shards[1], &idle);
    let moment = Moment::of(&shards[0], &busy);
    shards[0].run(&["SET", "{b}late", "3"]);
    wait_archived(&shards[0], &busy);
    for (shard, slots) in shards.iter().zip(["0-8191", "8192-16383"]) {
        let history = shelf.history(&shard.id());
        assert_eq!([&history["state"], &history["slots"]], ["current", slots]);
    }

    shelf.refuses(&[], "2 shards");
    succeeds(restore(&["--at", &moment.time]));
    assert_eq!((target.keys(), target.run(&["EXISTS", "{b}early", "{a}idle"]).int()), (2, 2));
    assert!(shelf.prepared(&target).1.stdout.contains("Nothing was written"));

    shards[0].run(&["CLUSTER", "SETSLOT", "0", "MIGRATING", &seats[1].id]);
    wait_until("the move to be recorded", || succeeds(restore(&["--dry-run"])).stderr.contains("slots were moving"));
}
