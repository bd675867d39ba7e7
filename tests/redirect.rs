//! A Valkey replica redirects its clients to the server that it follows. Behind a proxy, they still reach the primary.

use crate::harness::*;

fn client(port: u16) -> Client {
    let mut client = Client::connect(port);
    for command in [&["AUTH", "pw"][..], &["CLIENT", "CAPA", "redirect"], &["SELECT", "3"]] {
        client.run(command);
    }
    client
}

/// The last reply, and the port that gave it.
fn follow(mut port: u16, command: &[&str]) -> (Reply, u16) {
    for _ in 0..4 {
        match client(port).call(command) {
            Reply::Error(text) if text.starts_with("REDIRECT 127.0.0.1:") => {
                port = text.rsplit(':').next().unwrap().parse().unwrap();
            }
            reply => return (reply, port),
        }
    }
    panic!("the redirects do not end");
}

#[test]
fn a_client_that_follows_redirects_gets_from_a_replica_through_two_proxies_to_the_primary() {
    let Some(valkey) = VALKEY_9_1.binary() else { return };
    let primary = Server::start_with(valkey, &["requirepass pw"]);
    let first = Proxy::synced(primary.port(), "upstream.password = 'pw'");
    let second = Proxy::synced(first.port(), "upstream.password = 'pw'");
    let replica = Server::replica_with(valkey, second.port(), &["requirepass pw", "masterauth pw"]);
    replica.wait_link_up();

    let large = "x".repeat(8 << 20);
    let many = [&["MSET"][..], &["k"; 1000]].concat();
    for command in [&["SET", "k", "v"][..], &["SET", "k", &large], &many] {
        assert_eq!(follow(replica.port(), command), (Reply::Text("OK".into()), primary.port()));
    }
    converged(&primary, [&replica]);

    let transaction = [&["MULTI"][..], &["INCR", "n"], &["EXEC"], &["PING"]].map(encode);
    let [direct, through] = [replica.port(), second.port()].map(|port| {
        let replies = client(port).pipeline(&transaction).unwrap();
        Vec::from_iter(replies.iter().map(|reply| format!("{reply:?}").split(' ').next().unwrap().to_owned()))
    });
    assert_eq!(through, direct);
}

#[test]
fn only_a_client_that_has_logged_in_and_asked_for_it_is_redirected() {
    let master = Server::start(&["requirepass pw"]);
    let proxy = Proxy::synced(master.port(), "upstream.password = 'pw'");
    let mut client = proxy.client();
    for command in [&["CLIENT", "CAPA", "redirect"][..], &["GET", "k"]] {
        assert!(client.call(command).error().starts_with("NOAUTH"));
    }
    client.run(&["AUTH", "pw"]);
    assert!(client.call(&["GET", "k"]).error().contains("serves no data commands"));
}
