//! Random commands, pauses, messages and joins, with one replica behind the proxy and one direct. Their data, and what
//! their subscribers receive, are equal.
//!
//! The commands and their syntax come from the server's own `COMMAND` and `COMMAND DOCS`, so a release that adds one is
//! tried on it. `PSYNC_DIFFERENTIAL_SEED` picks the run, and `PSYNC_DIFFERENTIAL_ROUNDS` says how long it is.

use std::collections::BTreeSet;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use fastrand::Rng;

use crate::harness::*;
use crate::old_messages::Listener;

/// A short deadline, in milliseconds.
const LIFETIME: u64 = 1500;
const COMMANDS_PER_ROUND: usize = 1500;
/// They need another server or a Cluster, or can make a server abort.
const LEFT_OUT: &[&str] =
    &["migrate", "pfdebug", "restore", "restore-asking", "trimslots", "cluster|flushslot", "sflush"];
/// Each round runs few of these, so that there is data to compare.
const RARE: &[&str] = &["flushall", "flushdb", "swapdb"];

struct Syntax {
    name: String,
    /// Such as `hash`. Most of its keys are taken from those of that name.
    group: String,
    arguments: Vec<Reply>,
}

fn field<'a>(pairs: &'a Reply, name: &str) -> Option<&'a Reply> {
    pairs.array().chunks(2).find(|pair| pair[0].text() == name).map(|pair| &pair[1])
}

fn writes_of(server: &Server, documented_by: &Server) -> Vec<Syntax> {
    let table = server.run(&["COMMAND"]);
    let subcommands = table.array().iter().filter_map(|command| command.array().get(9)).flat_map(Reply::array);
    let commands = table.array().iter().chain(subcommands).map(Reply::array);
    let writes = commands.filter(|command| command[2].array().iter().any(|flag| flag.text() == "write"));
    let names = BTreeSet::from_iter(writes.map(|command| command[0].text().to_lowercase()));
    let syntax = |name: String| {
        let docs = documented_by.run(&["COMMAND", "DOCS", &name]);
        let docs = docs.array().get(1)?;
        let arguments = field(docs, "arguments").map_or(Vec::new(), |arguments| arguments.array().to_vec());
        Some(Syntax { name, group: field(docs, "group")?.text().to_owned(), arguments })
    };
    names.into_iter().filter(|name| !LEFT_OUT.contains(&name.as_str())).filter_map(syntax).collect()
}

impl Syntax {
    fn draw(&self, random: &mut Rng) -> Vec<String> {
        let mut words = Vec::from_iter(self.name.split('|').map(str::to_owned));
        self.arguments.iter().for_each(|argument| self.add(argument, random, &mut words));
        words
    }

    fn add(&self, argument: &Reply, random: &mut Rng, words: &mut Vec<String>) {
        let text = |name| field(argument, name).map_or("", Reply::text);
        let flags = field(argument, "flags").map_or(&[][..], Reply::array);
        if flags.iter().any(|flag| flag.text() == "optional") && random.u8(..3) > 0 {
            return;
        }
        words.extend(field(argument, "token").map(|token| token.text().to_owned()));
        let parts = field(argument, "arguments").map_or(&[][..], Reply::array);
        match text("type") {
            "pure-token" => {}
            "oneof" => self.add(&parts[random.usize(..parts.len())], random, words),
            "block" => parts.iter().for_each(|part| self.add(part, random, words)),
            kind => words.push(self.value(kind, &text("name").to_lowercase(), random)),
        }
    }

    fn value(&self, kind: &str, name: &str, random: &mut Rng) -> String {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as u64;
        let mut pick = |choices: &[&str]| choices[random.usize(..choices.len())].to_owned();
        match kind {
            "key" if matches!(self.group.as_str(), "generic" | "server") => {
                pick(&["string", "hash", "list", "set", "sorted-set", "stream"]) + &pick(&["1", "2", "3"])
            }
            "key" => self.group.clone() + &pick(&["1", "2", "3"]),
            _ if name.starts_with("num") => "1".into(),
            "unix-time" if name.contains("milli") => (now + LIFETIME).to_string(),
            "unix-time" => (now / 1000 + 3600).to_string(),
            _ if name.contains("milli") => pick(&[&LIFETIME.to_string(), "3600000"]),
            _ if name.contains("seconds") => "3600".into(),
            _ if self.group == "stream" && name.contains("id") => pick(&["*", "0", ">", "1-1", "$"]),
            _ => pick(&["0", "1", "2", "3"]),
        }
    }
}

struct Experiment {
    master: Server,
    proxy: Proxy,
    /// The direct one, and the one behind the proxy.
    replicas: [(Server, Listener); 2],
    random: Rng,
    writes: Vec<Syntax>,
    succeeded: BTreeSet<String>,
}

impl Experiment {
    /// With `only_plain`, it leaves out the commands that would make the proxy fetch a snapshot.
    fn write(&mut self, only_plain: bool) {
        let mut client = self.master.client();
        for _ in 0..COMMANDS_PER_ROUND {
            let syntax = &self.writes[self.random.usize(..self.writes.len())];
            let words = syntax.draw(&mut self.random);
            let is_timed =
                words.iter().any(|word| ["hpersist", "PERSIST", "IDMP", "IDMPAUTO"].contains(&word.as_str()));
            if (only_plain && is_timed) || (RARE.contains(&syntax.name.as_str()) && self.random.u8(..20) > 0) {
                continue;
            }
            let channel = ["news", "__sentinel__:hello"][self.random.usize(..2)];
            let message = (self.random.u8(..8) == 0)
                .then(|| encode(&["PUBLISH", channel, &"m".repeat(self.random.usize(..200))]));
            // Inside a transaction no command blocks.
            let commands = [encode(&["MULTI"]), encode(&words)].into_iter().chain(message).chain([encode(&["EXEC"])]);
            let replies = client.pipeline(&Vec::from_iter(commands)).unwrap();
            if matches!(replies.last(), Some(Reply::Array(results)) if !matches!(results[0], Reply::Error(_))) {
                self.succeeded.insert(syntax.name.clone());
            }
        }
    }

    /// Lets every short deadline pass, so that whoever joins next runs the tail late.
    fn pause(&self) {
        let until = Instant::now() + Duration::from_millis(LIFETIME);
        wait_until("the deadlines to pass", || Instant::now() > until);
    }

    fn join(&mut self) {
        self.replicas = replicas_of(&self.master, &self.proxy);
    }

    fn compare(&mut self, round: u64) {
        converged(&self.master, self.replicas.iter().map(|(replica, _)| replica));
        let [direct, behind] = self.replicas.each_mut().map(|(_, listener)| listener.heard());
        assert!(
            direct == behind,
            "in round {round} the subscribers got {} and {} messages",
            direct.len(),
            behind.len()
        );
    }
}

fn replicas_of(master: &Server, proxy: &Proxy) -> [(Server, Listener); 2] {
    let replicas = [master.port(), proxy.port()].map(|port| {
        let replica = Server::start_with(master.binary(), &[]);
        let listener = Listener::on(&replica);
        replica.follow(port);
        (replica, listener)
    });
    replicas.iter().for_each(|(replica, _)| replica.wait_link_up());
    replicas
}

/// Those that the proxy has met. Each is a form of a command that the late-replay test lacks.
fn unproved_commands(proxy: &mut Proxy) -> Vec<String> {
    proxy.terminate();
    let text = std::fs::read_to_string(proxy.data_dir().join("manifest")).unwrap();
    let manifest: serde_json::Value = serde_json::from_str(text.split_once('\n').unwrap().1).unwrap();
    let marks = manifest["marks"]["named"].as_array().unwrap().iter();
    marks.filter(|mark| mark["is_timed"] == false).map(|mark| mark["name"].to_string()).collect()
}

fn variable(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| text.parse().unwrap_or_else(|_| panic!("{name} is not a number")))
}

#[test]
fn a_replica_behind_the_proxy_ends_up_as_a_direct_one_and_hears_the_same() {
    let seed = variable("PSYNC_DIFFERENTIAL_SEED").unwrap_or_else(|| fastrand::u64(..));
    let rounds = variable("PSYNC_DIFFERENTIAL_ROUNDS").unwrap_or(4);
    eprintln!("to repeat this run: PSYNC_DIFFERENTIAL_SEED={seed} PSYNC_DIFFERENTIAL_ROUNDS={rounds}");
    let master = Server::start(&[]);
    // Redis 6.2 has no `COMMAND DOCS`.
    let documenter = if master.binary().version < (7, 0) { REDIS_7_0.binary() } else { Some(master.binary()) };
    let Some(documenter) = documenter else { return };
    let writes = writes_of(&master, &Server::start_with(documenter, &[]));
    let proxy = Proxy::synced(master.port(), "storage.memory = '256KiB'");
    let replicas = replicas_of(&master, &proxy);
    let mut run =
        Experiment { master, proxy, replicas, random: Rng::with_seed(seed), writes, succeeded: BTreeSet::new() };

    let mut needless_fetches = 0;
    for round in 0..rounds {
        let only_plain = round % 2 == 0;
        let fetches = run.proxy.count("snapshot_fetches_total");
        let was_fresh = run.proxy.status("/snapshot/fresh") == true;
        run.write(only_plain);
        run.compare(round);
        if run.random.u8(..4) > 0 {
            run.pause();
        }
        run.join();
        run.compare(round);
        if only_plain && was_fresh {
            needless_fetches += run.proxy.count("snapshot_fetches_total") - fetches;
        }
    }
    assert_eq!(run.proxy.status("/fetch/outside_changes"), 0);
    assert_eq!((unproved_commands(&mut run.proxy), needless_fetches), (Vec::new(), 0));
    let (succeeded, all) = (run.succeeded.len(), run.writes.len());
    assert!(rounds < 4 || succeeded * 4 > all * 3, "only {succeeded} of {all} commands ever succeeded");
}
