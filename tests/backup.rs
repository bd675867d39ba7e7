//! `export`, `log`, `prepare` and `restore` of a past point give the data that the master had then.

mod aof_rules;
mod export;
mod keep_for;
mod keys;
mod log;
mod max_age;
mod prepare;
mod rdb;
mod top;
mod undo;

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, SystemTime};

use crate::harness::*;

const MIB: usize = 1 << 20;

/// What the master had at some moment.
#[derive(Debug)]
pub struct Moment {
    pub offset: String,
    pub time: String,
    pub digest: String,
}

impl Moment {
    /// Lets a little time pass on both sides, since times are not as exact as offsets.
    pub fn of(master: &Server, proxy: &Proxy) -> Self {
        proxy.wait_caught_up(master);
        pass(Duration::from_millis(150));
        let time = humantime::format_rfc3339_millis(SystemTime::now()).to_string();
        pass(Duration::from_millis(5));
        Self { offset: master.offset().to_string(), time, digest: master.digest() }
    }
}

pub fn pass(time: Duration) {
    let until = SystemTime::now() + time;
    wait_until("time to pass", || SystemTime::now() > until);
}

/// Writes of many kinds, in which any that is lost, repeated or run in another database changes the digest.
pub fn write_at_random(master: &Server, commands: usize) {
    const SCRIPT: &str = "redis.call('SELECT', ARGV[1]) redis.call('RPUSH', KEYS[1], redis.call('INCR', 'scripts'))";
    let database = || ["0", "1", "7", "15"][fastrand::usize(..4)];
    let mut pipeline = vec![encode(&["SELECT", database()])];
    for _ in 0..commands {
        let number = fastrand::u8(..20).to_string();
        let key = format!("key:{number}");
        let decoy = "\r\n*1\r\n$8\r\nFLUSHALL\r\n".repeat(fastrand::usize(..200));
        match fastrand::u8(..9) {
            0 => pipeline.push(encode(&["SELECT", database()])),
            1 => pipeline.push(encode(&["SET", &key, &decoy, "EX", "86400"])),
            2 => pipeline.push(encode(&["APPEND", &key, &decoy])),
            3 => pipeline.push(encode(&["DEL", &key])),
            4 => pipeline.push(encode(&["HINCRBY", "hash", &number, "1"])),
            5 => pipeline.push(encode(&["XADD", "stream", "*", "n", &number])),
            6 => pipeline.push(encode(&["EVAL", SCRIPT, "1", "list", database()])),
            7 => pipeline.extend(
                [&["MULTI"][..], &["DECR", "debit"], &["SELECT", database()], &["INCR", "credit"], &["EXEC"]]
                    .map(encode),
            ),
            _ => pipeline.push(encode(&["INCR", "counter"])),
        }
    }
    for reply in master.client().pipeline(&pipeline).unwrap() {
        assert!(!matches!(reply, Reply::Error(_)), "{reply:?}");
    }
}

/// The digest of a stock server that has opened the file as its AOF.
#[track_caller]
pub fn digest_of_aof(binary: &'static Binary, file: &Path) -> String {
    // valkey-check-aof 9.1 does not know the header of Valkey 9, and rejects that server's own files too.
    let mut checker =
        if fs::read(file).unwrap().starts_with(b"VALKEY") { binary.check_rdb() } else { binary.check_aof() };
    let check = Outcome::of(checker.arg(file));
    assert_eq!(check.code, Some(0), "{check:?}");
    let mut server = Server::start_with(binary, &[]);
    server.kill();
    fs::copy(file, server.dir().join("appendonly.aof")).unwrap();
    server.restart_with(&["appendonly yes", "appendfsync no", "aof-load-truncated no"]);
    server.digest()
}

#[track_caller]
pub fn exported_digest(master: &Server, proxy: &Proxy, options: &[&str]) -> String {
    succeeds(proxy.run(&[&["export", "--output", "export.aof"], options].concat()));
    digest_of_aof(master.binary(), &proxy.dir().join("export.aof"))
}

/// Null while there is none.
fn manifest(proxy: &Proxy) -> serde_json::Value {
    let text = read_log(&proxy.data_dir().join("manifest"));
    text.split_once('\n').and_then(|(_, body)| serde_json::from_str(body).ok()).unwrap_or_default()
}

/// A subcommand whose helper server is the program that `like` runs.
pub fn helper_command(proxy: &Proxy, like: &Server, arguments: &[&str]) -> Command {
    let mut command = like.binary().with_libraries(proxy.command(arguments));
    command.arg("--server").arg(like.binary().command().get_program());
    command
}

#[track_caller]
pub fn with_helper(proxy: &Proxy, like: &Server, arguments: &[&str]) -> Outcome {
    Outcome::of(&mut helper_command(proxy, like, arguments))
}

/// A stock server that has opened the file as its dump.rdb.
pub fn load_rdb(binary: &'static Binary, file: &Path, config: &[&str]) -> Server {
    let mut server = Server::start_with(binary, config);
    server.kill();
    fs::copy(file, server.dir().join("dump.rdb")).unwrap();
    server.restart();
    server
}

/// Makes a hash field outlive its deadline, which is lost if that is replayed late.
pub fn write_timed_command(master: &Server) {
    master.run(&["HSET", "timed", "field", "kept"]);
    let commands = [
        &["MULTI"][..],
        &["HPEXPIRE", "timed", "50", "FIELDS", "1", "field"],
        &["HPERSIST", "timed", "FIELDS", "1", "field"],
        &["EXEC"],
    ];
    master.client().pipeline(&commands.map(encode)).unwrap();
    pass(Duration::from_millis(60));
}

#[track_caller]
pub fn succeeds(outcome: Outcome) -> Outcome {
    assert_eq!(outcome.code, Some(0), "{outcome:?}");
    outcome
}

#[track_caller]
pub fn fails_with(outcome: Outcome, words: &str) -> Outcome {
    assert_eq!(outcome.code, Some(1), "{outcome:?}");
    assert!(outcome.stderr.contains(words), "{outcome:?}");
    outcome
}

#[track_caller]
pub fn refuses_to_load(like: &Server, aof: &[u8]) {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("appendonly.aof"), aof).unwrap();
    let port = Port::reserve();
    let mut server = like.binary().command();
    server.args(["--bind", "127.0.0.1", "--port", &port.number().to_string(), "--appendonly", "yes"]);
    let load = Outcome::of(server.current_dir(dir.path()));
    assert!(load.stdout.contains("Bad file format"), "{load:?}");
}
