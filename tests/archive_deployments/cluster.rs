//! A Cluster of two shards with one URL, restored into a Cluster of three.

use std::collections::BTreeMap;

use super::*;

/// A node whose sidecar has known it only in cluster mode, as in a new deployment.
fn member(binary: &'static Binary, settings: &str) -> (Node, ClusterSeat) {
    let mut node = Node::start_with(binary, &[], "");
    node.sidecar.kill();
    let port = node.port();
    let seat = ClusterSeat::take(&mut node.redis, port);
    node.sidecar.configure(&Node::settings(&node.redis, &format!("{settings}archive.interval = '200ms'\n{OWN_LINK}")));
    fs::remove_dir_all(node.sidecar.data_dir()).unwrap();
    node.sidecar.restart();
    (node, seat)
}

/// Sends each command to every master, and all but the one that has its slot refuse it.
fn write(masters: [&Node; 2], round: usize) {
    let commands = (0..60).flat_map(|number| {
        let (number, text) = (number + 20 * round, round.to_string());
        [
            encode(&["INCR", &format!("counter:{number}")]),
            encode(&["RPUSH", &format!("list:{number}"), &text]),
            encode(&["HSET", &format!("hash:{}", number % 25), &text, &text]),
            encode(&["SET", &format!("lasting:{number}"), &text, "EX", "86400"]),
        ]
    });
    let mut unanswered: Vec<_> = commands.collect();
    wait_until("each command to find its master", || {
        for master in masters {
            let mut replies = master.redis.client().pipeline(&unanswered).unwrap().into_iter();
            unanswered.retain(|_| matches!(replies.next(), Some(Reply::Error(_))));
        }
        unanswered.is_empty()
    });
}

/// The digest of each key, which unlike that of a server does not depend on the Cluster's shape.
fn digests<'a>(masters: impl IntoIterator<Item = &'a Server>) -> BTreeMap<String, String> {
    let mut all = BTreeMap::new();
    for mut client in masters.into_iter().map(Server::client) {
        for key in client.run(&["KEYS", "*"]).array().iter().map(Reply::text) {
            let digest = client.run(&["DEBUG", "DIGEST-VALUE", key]).array()[0].text().to_owned();
            assert_eq!(all.insert(key.to_owned(), digest), None, "two masters have {key}");
        }
    }
    all
}

#[test]
#[ignore = "slow"]
fn any_time_of_a_cluster_restores_into_one_of_another_shape() {
    let (Some(binary), Some(bucket)) = (ClusterSeat::binary(), Bucket::start()) else { return };
    let members = [(); 3].map(|()| member(binary, &bucket.settings()));
    ClusterSeat::form(&members.each_ref().map(|(node, seat)| (&node.redis, seat)), &[(0, 9_999), (10_000, 16_383)]);
    let [(first, first_seat), (mut second, _second_seat), (heir, _heir_seat)] = members;
    first_seat.add_replica(&heir.redis);
    first.wait_feeds(&[&heir]);

    let mut moments = Vec::new();
    let mut write_and_remember = |masters: [&Node; 2]| {
        masters.into_iter().for_each(wait_archived);
        write(masters, moments.len());
        moments.push((quiet_time(masters), digests(masters.map(|master| &master.redis))));
        write(masters, moments.len());
        masters.into_iter().for_each(wait_archived);
    };
    write_and_remember([&first, &second]);
    first.wait_feeds(&[&heir]);
    wait_until("the failover", || {
        heir.redis.call_until_answered(&["CLUSTER", "FAILOVER"]);
        let start = std::time::Instant::now();
        // An order that has not succeeded in five seconds is dropped.
        wait_for("the order's end", || match heir.redis.info().text("role") == "master" {
            false if start.elapsed() < Duration::from_secs(6) => Err("it is under way"),
            is_master => Ok(is_master),
        })
    });
    heir.wait_feeds(&[&first]);
    second.sidecar.restart();
    write_and_remember([&heir, &second]);
    let newest = digests([&heir.redis, &second.redis]);
    drop((first, second, heir));

    let mut targets = [(); 3].map(|()| Server::start_with(binary, &[]));
    let seats = targets.each_mut().map(|server| ClusterSeat::take(server, server.port()));
    let slots = [(0, 2_999), (3_000, 11_999), (12_000, 16_383)];
    ClusterSeat::form(&Vec::from_iter(targets.iter().zip(&seats)), &slots);
    let elsewhere = Elsewhere::new(&bucket);
    let points = moments.into_iter().map(|(time, wanted)| (vec!["--at".to_owned(), rfc_3339(time)], wanted));
    for (point, wanted) in points.chain([(Vec::new(), newest)]) {
        targets.iter().for_each(|target| drop(target.run(&["FLUSHALL"])));
        let to = targets[1].address();
        let mut arguments = vec!["restore", "--from-archive", "--keys", "*", "--yes", "--to", &to];
        arguments.extend(point.iter().map(String::as_str));
        if let Err(outcome) = elsewhere.run_with_helper(binary, &arguments) {
            panic!("{point:?}: {outcome:?}\n{:#}", elsewhere.list());
        }
        assert_eq!(digests(&targets), wanted, "{point:?}");
        assert!(targets.iter().all(|target| target.keys() > 0));
    }
}
