//! `top` says what the stream's bytes are made of, to the byte or with a stated bound.

use serde_json::{Value, json};

use super::*;

#[track_caller]
fn ranking(proxy: &Proxy, options: &[&str]) -> Value {
    serde_json::from_str(&succeeds(proxy.run(&[&["top", "--json"], options].concat())).stdout).unwrap()
}

/// The name, the bytes and the count of each row.
fn rows(table: &Value) -> Vec<(&str, u64, u64)> {
    let rows = table["rows"].as_array().unwrap().iter();
    rows.map(|row| (row["name"].as_str().unwrap(), row["bytes"].as_u64().unwrap(), row["count"].as_u64().unwrap()))
        .collect()
}

fn len(command: &[&str]) -> u64 {
    encode(command).len() as u64
}

#[test]
fn every_byte_of_the_stream_goes_to_one_command_and_one_prefix() {
    let master = Server::start(QUIET);
    let mut proxy = Proxy::synced(master.port(), "");
    master.run(&["SET", "early:1", "v"]);
    let before = Moment::of(&master, &proxy);
    let image = "x".repeat(300_000);
    let (large, small) = (["set", "app:image:1", &image], ["INCR", "hits"]);
    let (both, message) = (["MSET", "app:user:1", "a", "cart/1", "bb"], ["PUBLISH", "app:news", "hello"]);
    let writes = [vec![encode(&large), encode(&both), encode(&message)], vec![encode(&small); 50]].concat();
    master.client().pipeline(&writes).unwrap();
    let after = Moment::of(&master, &proxy);
    master.run(&["SET", "late:1", "v"]);

    let between = |more: &[&str]| ranking(&proxy, &[&["--since", &before.time, "--until", &after.time], more].concat());
    let top = between(&[]);
    let written = after.offset.parse::<u64>().unwrap() - before.offset.parse::<u64>().unwrap();
    assert_eq!((&top["bytes"], &top["count"], &top["warnings"]), (&json!(written), &json!(53), &json!([])));
    let incr = 50 * len(&small);
    let commands =
        [("SET", len(&large), 1), ("INCR", incr, 50), ("MSET", len(&both), 1), ("PUBLISH", len(&message), 1)];
    assert_eq!(rows(&top["commands"]), commands);
    let cart = "$6\r\ncart/1\r\n$2\r\nbb\r\n".len() as u64;
    let user = len(&both) - cart;
    assert_eq!(rows(&top["prefixes"]), [("app:", len(&large) + user, 2), ("hits", incr, 50), ("cart/1", cart, 1)]);
    assert_eq!(top["no_key"], json!({ "bytes": len(&message), "count": 1 }));
    assert_eq!(top["prefixes"]["estimated"], false);

    let deeper = between(&["--depth", "2", "--separators", ":/"]);
    assert_eq!(rows(&deeper["prefixes"])[2..], [("app:user:", user, 1), ("cart/", cart, 1)]);
    assert_eq!(rows(&between(&["--whole-keys"])["prefixes"])[0], ("app:image:1", len(&large), 1));
    let by_count = between(&["--sort", "count", "--limit", "1"]);
    assert_eq!(rows(&by_count["commands"]), [("INCR", incr, 50)]);
    assert_eq!(by_count["commands"]["others"], json!({ "bytes": written - incr, "count": 3 }));

    proxy.wait_caught_up(&master);
    proxy.terminate();
    let all = ranking(&proxy, &["--since", "1h ago"]);
    assert_eq!(all["bytes"], master.offset());
    assert!(all["warnings"][0].as_str().unwrap().starts_with("the backlog reaches back only to "), "{all}");
    fails_with(proxy.run(&["top"]), "rank its backlog with --since");
    fails_with(proxy.run(&["top", "--since", "1m ago", "--until", "2m ago"]), "--since lies after --until");
}

#[test]
fn keys_reach_the_terminal_as_text_and_values_never() {
    let master = Server::start(QUIET);
    let proxy = Proxy::synced(master.port(), "");
    let long = "k".repeat(100_000);
    let writes =
        [encode(&[&b"SET"[..], b"\x1b[2J\n\x9b\xff:1", b"secret"]), encode(&["MSET", &long, "secret", "", "secret"])];
    master.client().pipeline(&writes).unwrap();
    let [text, json] =
        [&[][..], &["--json"]].map(|form| succeeds(proxy.run(&[&["top", "--since", "1h ago"], form].concat())).stdout);
    for output in [&text, &json] {
        assert!(output.bytes().all(|byte| byte == b'\n' || (b' '..=b'~').contains(&byte)), "{output}");
        assert!(output.len() < 2000 && !output.contains("secret"), "{output}");
    }
    for name in [r#""\x1b[2J\n\x9b\xff:*""#, &format!("\"{}*\"", &long[..128]), "\"\""] {
        assert!(text.contains(&format!("  {name}\n")), "{name} in {text}");
    }
}

#[test]
fn among_too_many_keys_the_heavy_ones_are_found_and_called_estimates() {
    let master = Server::start(QUIET);
    let proxy = Proxy::synced(master.port(), "");
    master.populate(40_000, 1);
    let heavy = ["SET", "heavy", &"x".repeat(1000)];
    master.client().pipeline(&vec![encode(&heavy); 100]).unwrap();

    let top = ranking(&proxy, &["--since", "1h ago", "--whole-keys"]);
    assert_eq!(rows(&top["prefixes"])[0], ("heavy", 100 * len(&heavy), 100));
    assert_eq!(
        (&top["prefixes"]["rows"][0]["estimated"], &top["commands"]["estimated"]),
        (&json!(true), &json!(false))
    );
    let text = succeeds(proxy.run(&["top", "--since", "1h ago", "--whole-keys"])).stdout;
    assert!(text.contains(" ~100 ") && text.contains("figures with ~ are estimates"), "{text}");
}

#[test]
fn a_live_ranking_counts_from_its_start_and_outlasts_a_new_history_and_the_proxy() {
    let mut master = Server::start(QUIET);
    let mut proxy = Proxy::synced(master.port(), "guard.mode = 'follow'");
    master.run(&["SET", "early:1", "v"]);
    assert_eq!(ranking(&proxy, &["--for", "100ms"])["count"], 0);

    let output = proxy.dir().join("top.json");
    let _top = Process::spawn_split(&mut proxy.command(&["top", "--json"]), &output, &proxy.dir().join("top.log"));
    let wait_ranking = |what: &str, is_wanted: &dyn Fn(&Value) -> bool| {
        wait_for(what, || {
            let last = read_log(&output).lines().rev().find_map(|line| serde_json::from_str::<Value>(line).ok());
            last.clone().filter(is_wanted).ok_or(last)
        })
    };
    wait_ranking("the first ranking", &|_| true);
    let write = ["INCR", "live:1"];
    for count in [1, 2] {
        master.run(&write);
        wait_ranking("the write", &|top| rows(&top["prefixes"]) == [("live:", count * len(&write), count)]);
    }

    master.restart_empty();
    wait_ranking("a write on the new history", &|top| {
        master.run(&["INCR", "anew:1"]);
        rows(&top["prefixes"]).iter().any(|(name, ..)| *name == "anew:")
    });
    proxy.terminate();
    let last = wait_ranking("the end", &|top| top["warnings"].to_string().contains("the proxy has stopped"));
    assert!(last["warnings"][0].as_str().unwrap().contains("new history"), "{last}");
}
