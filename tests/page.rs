//! The page at `GET /` shows each state as the report judges it, in a real browser.
//!
//! With `PSYNC_TEST_SCREENSHOTS=DIR`, each state is saved there on a light, a dark and a phone's screen.

mod browser;

use std::path::Path;

use rustix::process::{Resource, getrlimit, setrlimit};
use serde_json::Value;

use self::browser::{Browser, Screen};
use crate::harness::*;

const MARKUP: &str = "<img src=x onerror=alert(1)><b>bold</b>";

/// Checks what holds in every state: it fits each screen, only reads from its proxy, and upsets no console.
#[track_caller]
fn inspect(browser: &mut Browser, proxy: &Proxy, state: &str) {
    for screen in [Screen::Phone, Screen::Dark, Screen::Light] {
        browser.show_on(screen);
        assert_eq!(browser.evaluate("document.documentElement.scrollWidth <= innerWidth"), true, "{state}, {screen:?}");
        let red = browser.evaluate(r"Number(getComputedStyle(document.body).backgroundColor.match(/\d+/))");
        assert_eq!(red.as_u64() < Some(128), matches!(screen, Screen::Dark), "{state}, {screen:?}");
        if let Some(dir) = std::env::var_os("PSYNC_TEST_SCREENSHOTS") {
            browser.save_screenshot(&Path::new(&dir).join(format!("{state}-{screen:?}.png").to_lowercase()));
        }
    }
    let text = browser.texts("body").concat();
    assert!(!["undefined", "null", "NaN", "[object"].iter().any(|slip| text.contains(slip)), "{state}: {text}");
    let own = format!("GET http://127.0.0.1:{}/", proxy.admin_port());
    assert!(browser.requests.iter().all(|request| request.starts_with(&own)), "{:?}", browser.requests);
    assert_eq!(browser.complaints, [""; 0], "{state}");
}

/// Waits until the page gives the report's state, and its next step for the verdict whose code begins so.
#[track_caller]
fn wait_verdict(browser: &mut Browser, proxy: &Proxy, code: &str) {
    wait_for(&format!("the page to show {code}"), || {
        let health = proxy.status("/health");
        let plain = |text: &Value| text.as_str().unwrap().replace('`', "").to_lowercase();
        let verdict = health["verdicts"]
            .as_array()
            .unwrap()
            .iter()
            .find(|verdict| verdict["code"].as_str().unwrap().starts_with(code));
        let shown = browser.texts("#health").concat().to_lowercase();
        let agrees = verdict.is_some_and(|verdict| shown.contains(&plain(&verdict["next_step"])));
        if agrees && shown.starts_with(&plain(&health["state"])) { Ok(()) } else { Err((shown, health.clone())) }
    });
}

#[test]
fn the_page_comes_with_a_strict_policy_and_takes_no_action() {
    let master = Server::start(&[]);
    let proxy = Proxy::synced(master.port(), "log.level = 'error'");
    let mut client = Client::connect(proxy.admin_port());
    client.send(b"GET / HTTP/1.0\r\n\r\n").unwrap();
    let answer = String::from_utf8(client.read_until_closed()).unwrap();
    for part in ["200 OK", "content-type: text/html", "content-security-policy: default-src 'none';", "nosniff"] {
        assert!(answer.contains(part), "{part} in {answer}");
    }
    assert!(!answer.contains("unsafe-"), "{answer}");
    assert_eq!(["/", "/page/data"].map(|path| proxy.post(path).code), [405, 405]);
    assert_eq!(proxy.get("/page/../Cargo.toml").code, 404);

    // The page has its events whatever the log's level.
    wait_until("the event", || proxy.get("/page/data").body.contains("link to the master is up"));
    assert!(!proxy.log().contains("link to the master is up"));
}

#[test]
fn the_pages_data_has_no_key_value_or_secret() {
    let master = Server::start(&["requirepass secret-of-master"]);
    let proxy = Proxy::synced(master.port(), "upstream.password = 'secret-of-master'");
    let replica = Server::replica_of(proxy.port(), &["masterauth secret-of-master"]);
    master.run(&["SET", "secret-key", "secret-value"]);
    master.run(&["PUBLISH", "secret-channel", "secret-message"]);
    converged(&master, [&replica]);
    proxy.client().call(&["AUTH", "secret-user", "secret-guess"]).error();
    for broken in ["upstream.password = 'secret-unclosed", "upstream.password = ['secret-list']"] {
        proxy.write_file("psync-proxy.toml", broken);
        assert_eq!(proxy.post("/reload").code, 400);
    }
    // A server that does not know a command quotes its arguments.
    let forgetful = Server::start(&["rename-command AUTH ''"]);
    proxy.configure(&format!("upstream.address = '{}'\nupstream.password = 'secret-quoted'", forgetful.address()));
    assert_eq!(proxy.post("/reload").code, 200);

    let data = wait_for("the events", || {
        let data = proxy.get("/page/data").body;
        let events = ["refused a login", "settings are invalid", "unknown command"];
        if events.iter().all(|event| data.contains(event)) { Ok(data) } else { Err(data) }
    });
    assert!(!data.contains("secret-"), "{data}");
}

#[test]
#[ignore = "needs chromium"]
fn it_follows_a_proxy_from_its_first_sync_to_a_lagging_replica_and_a_master_that_has_gone() {
    let mut master = Server::start(&["repl-diskless-sync no", "repl-ping-replica-period 1", "repl-timeout 600"]);
    master.populate(2000, 1000);
    let relay = Relay::start(master.port());
    relay.stop_after(1_000_000);
    let proxy = Proxy::start(relay.port(), "downstream.timeout = '10m'\nupstream.timeout = '10m'");
    let mut browser = Browser::open(&proxy);
    wait_verdict(&mut browser, &proxy, "first_sync");
    browser.wait_text(".edge", &["Syncing", "% of "]);
    browser.wait_text("#restorable", &["Nothing"]);
    inspect(&mut browser, &proxy, "first-sync");

    relay.resume();
    let replicas = [(); 2].map(|()| Server::replica_of(proxy.port(), &[]));
    converged(&master, &replicas);
    browser.wait_text("#health", &["Healthy"]);
    browser.wait_text(".edge", &["Up", "level"]);
    browser.wait_text(".edge", &["2 online"]);
    browser.wait_text("#restorable", &["Data directory From "]);
    browser.wait_text("#events li", &["Link to the master is up", "sync full"]);
    wait_until("the plot to show the writes", || {
        master.churn(0, 64 << 10);
        browser.texts("#throughput .legend li").iter().all(|line| line.ends_with("iB/s"))
    });
    inspect(&mut browser, &proxy, "healthy");

    let written = master.offset();
    wait_until("every ACK", || {
        (0..2).all(|place| proxy.status(&format!("/replicas/{place}/ack_offset")).as_u64() >= Some(written))
    });
    replicas[1].freeze();
    master.churn(0, 5 << 20);
    wait_verdict(&mut browser, &proxy, "replica_lagging");
    browser.wait_text("tbody tr:first-child", &[&replicas[1].address(), "Lagging", "5.0 MiB"]);
    browser.wait_text("#lag .legend", &["Slowest replica 5.0 MiB"]);
    inspect(&mut browser, &proxy, "lagging");

    replicas[1].thaw();
    converged(&master, &replicas);
    master.kill();
    wait_verdict(&mut browser, &proxy, "link_down");
    browser.wait_text(".edge.stopped", &["Down"]);
    browser.wait_text("#lag .legend", &["Proxy not known"]);
    browser.wait_text("#events li", &["No link to the master", "reason"]);
    browser.wait_text(".edge", &["2 online", " 0 B behind"]);
    assert!(!browser.texts("#picture, tbody").concat().to_lowercase().contains("level"));
    inspect(&mut browser, &proxy, "master-gone");
}

#[test]
#[ignore = "needs chromium"]
fn it_shows_a_guard_that_holds_and_says_when_the_proxy_stops_answering() {
    let mut master = Server::start(&[]);
    master.populate(200, 100);
    let mut proxy = Proxy::synced(master.port(), "guard.mode = 'hold'");
    proxy.wait_status("/guard/last_keys", master.keys());
    let mut browser = Browser::open(&proxy);
    master.restart_empty();
    wait_verdict(&mut browser, &proxy, "guard_holding");
    browser.wait_text(".box", &["This proxy", "The guard is holding"]);
    browser.wait_text("#health code", &["psync-proxy accept"]);
    inspect(&mut browser, &proxy, "guard-holding");

    browser.expects_failed_requests = true;
    proxy.process().freeze();
    browser.wait_text("#health", &["The proxy is not answering", "as it was at", "No answer came"]);
    proxy.kill();
    browser.wait_text("#health", &["The proxy is not answering", "The connection failed"]);
    inspect(&mut browser, &proxy, "not-answering");
    proxy.restart();
    wait_verdict(&mut browser, &proxy, "guard_holding");
}

#[test]
#[ignore = "needs chromium"]
fn it_shows_an_archive_that_is_current_and_one_that_is_behind() {
    let Some(bucket) = Bucket::start() else { return };
    let master = Server::start(&[]);
    master.populate(200, 100);
    let proxy = Proxy::synced(master.port(), &format!("{}archive.interval = '100ms'", bucket.settings()));
    let mut browser = Browser::open(&proxy);
    browser.wait_text(".branch", &["Current", "0 B to upload", "Archive s3://", "Restores up to"]);
    browser.wait_text("#restorable", &["Data directory From ", "Archive From "]);
    browser.wait_text("#health", &["Healthy"]);

    bucket.front.fail(BucketFault::Hung);
    master.churn(0, 1 << 20);
    // It is behind until the request times out, and failing from then on.
    browser.wait_text("#health", &["Degraded"]);
    wait_verdict(&mut browser, &proxy, "archive_");
    browser.wait_text(".branch:has(.box .mark)", &["1.0 MiB to upload", "Archive s3://"]);
    inspect(&mut browser, &proxy, "archive-behind");

    bucket.front.mend();
    browser.wait_text("#health", &["Healthy"]);
}

#[test]
#[ignore = "needs chromium"]
fn in_node_mode_it_shows_a_master_and_a_replica() {
    let mut master = Node::start(&[], "");
    master.redis.populate(200, 100);
    let replica = master.replica(&[]);
    master.wait_feeds(&[&replica]);

    let mut browser = Browser::open(&master.sidecar);
    browser.wait_text("#health", &["Healthy"]);
    browser.wait_text("#picture", &["Local Redis, master", "This sidecar", "1 online"]);
    browser.wait_text("tbody tr", &[&replica.sidecar.address()]);
    inspect(&mut browser, &master.sidecar, "node-master");

    browser = Browser::open(&replica.sidecar);
    browser.wait_text("#health", &["Healthy"]);
    browser.wait_text("#picture", &[&format!("Master {} Up level Local Redis, replica", master.sidecar.address())]);
    inspect(&mut browser, &replica.sidecar, "node-replica");

    master.sidecar.kill();
    wait_verdict(&mut browser, &replica.sidecar, "redis_link_down");
    browser.wait_text(".edge.stopped", &["Down"]);
    inspect(&mut browser, &replica.sidecar, "node-replica-cut-off");
}

#[test]
#[ignore = "needs chromium"]
fn markup_from_a_peer_is_shown_as_text() {
    let master = Server::start(&["requirepass right"]);
    let relay = Relay::start(master.port());
    let error = "invalid username-password pair or user is disabled";
    relay.replace(&[[error, &format!("{MARKUP:0$}", error.len())]]);
    let proxy = Proxy::start(relay.port(), "upstream.password = 'wrong'");
    let mut browser = Browser::open(&proxy);
    browser.wait_text("#health", &[MARKUP]);
    browser.wait_text("#events", &[MARKUP]);

    // No replica can announce such a name. In case one ever can, the page is handed one.
    proxy.client().call(&["REPLCONF", "ip-address", MARKUP]).error();
    browser.evaluate(&format!(
        "const real = Response.prototype.json;
        Response.prototype.json = async function () {{
            const data = await real.call(this);
            data.status.replicas.push({{ address: {MARKUP:?}, kind: 'replica', condition: 'level' }});
            return data;
        }}"
    ));
    browser.wait_text("tbody td", &[MARKUP]);
    assert_eq!(browser.evaluate("document.querySelectorAll('main img, main b').length"), 0);
    inspect(&mut browser, &proxy, "markup");

    // Even a slip in the page's own code could not make markup of it.
    let slip = format!("try {{ document.body.innerHTML = {MARKUP:?} }} catch (error) {{ error.name }}");
    assert_eq!(browser.evaluate(&slip), "TypeError");
}

#[test]
#[ignore = "needs chromium"]
fn among_a_thousand_replicas_the_keyboard_finds_any_one_and_the_one_that_lags_comes_first() {
    let mut files = getrlimit(Resource::Nofile);
    files.current = files.current.map(|current| current.max(4096));
    setrlimit(Resource::Nofile, files).expect("raise the limit on open files");
    let master = Server::start(QUIET);
    let proxy = Proxy::synced(master.port(), "downstream.timeout = '10m'\nsnapshot.ask_replicas = false");
    let (id, offset, port) = (master.id(), proxy.offset(), Port::reserve());
    let mut replicas = Vec::from_iter((1..=1000).map(|number| {
        let mut client = proxy.client();
        client.run(&["REPLCONF", "ip-address", &format!("127.0.{}.{}", number / 100, number % 100)]);
        let mut replica = RawReplica::handshake(client, port.number());
        replica.send_psync(&[&id, &(offset + 1).to_string()]);
        replica
    }));
    assert!(replicas.iter_mut().all(|replica| matches!(replica.answer(), Answer::Continue { .. })));
    master.run(&["SET", "key", "value"]);
    proxy.wait_caught_up(&master);
    let head = master.offset();
    for (replica, number) in replicas.iter_mut().zip(1..) {
        replica.ack(if number == 777 { offset } else { head });
    }

    let mut browser = Browser::open(&proxy);
    wait_verdict(&mut browser, &proxy, "replica_lagging");
    browser.wait_text(".box", &["1,000 replicas", "1 lagging", "999 level"]);
    browser.wait_text("tbody tr:first-child", &["127.0.7.77:", "Lagging"]);
    browser.wait_text("#events", &["times since", "Link to the master is up"]);
    assert!(browser.evaluate("document.querySelectorAll('*').length").as_u64() < Some(1000));
    inspect(&mut browser, &proxy, "thousand");

    browser.tab_to("#throughput .plot");
    browser.press("ArrowLeft");
    browser.wait_text("#throughput .cursor span", &[""]);
    browser.tab_to("[data-sort=address]");
    browser.press("Enter");
    browser.tab_to("#replicas-next");
    browser.press("Enter");
    browser.wait_text("#replica-count", &["16 to 30 of 1,000"]);
    browser.wait_text("tbody tr:first-child", &["127.0.0.16:"]);
    browser.tab_to("#replica-filter");
    browser.type_text("0.9.42:");
    browser.wait_text("#replica-count", &["1 of 1,000 match"]);

    // An update keeps the focus and the filter.
    replicas[776].ack(head);
    browser.wait_text("#health", &["Healthy"]);
    assert_eq!(browser.evaluate("document.activeElement.id"), "replica-filter");
    assert_eq!(browser.texts("tbody td:first-child"), [format!("127.0.9.42:{}", port.number())]);

    browser.tab_to("#pause");
    browser.press("Enter");
    browser.wait_text("#updated", &["Paused at"]);
    browser.press("Enter");
    browser.wait_text("#updated", &["Live"]);
    assert_eq!(browser.complaints, [""; 0]);
}
