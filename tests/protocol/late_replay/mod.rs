//! Proves the plain commands, and finds the timed ones, by experiment. Every write command runs against data with short deadlines, and the stream
//! is replayed after those have passed. Where that replica differs from one that was on time, the scanner must have
//! marked the command as timed, and it may mark no other so. The list of plain commands must hold exactly the rest of
//! what was replicated. With `--nocapture` the test lists what it found.

mod cases;
mod cluster;
mod recording;
mod trial;

use std::collections::BTreeSet;
use std::ops::Range;
use std::thread;
use std::time::{Duration, Instant};

use super::identify;
use super::servers::{Binary, Client, NO_PINGS, RELEASES, Release, Reply, Server, encode, wait_until};
use crate::protocol::plain::{PROVED, PROVED_SWEEPS};
use crate::protocol::{Scanner, TimedCommands};
use recording::{Recorder, Recording};
use trial::{Pipeline, Timing, Trial, Variables};

/// Doubled for another run if the machine is too busy to do the writes within it.
const FIRST_LIFETIME: Duration = Duration::from_secs(2);
const LONG_LIFETIME: Duration = Duration::from_secs(3600);

#[derive(Default)]
struct Findings {
    faults: Vec<String>,
    /// The cases that the master replicated.
    replicated: BTreeSet<&'static str>,
    /// The commands in its stream, each also with its first argument as a subcommand.
    names: BTreeSet<String>,
}

#[test]
fn the_scanner_marks_exactly_the_commands_that_differ_when_late() {
    let binaries: Vec<_> = RELEASES.into_iter().filter_map(Release::binary).collect();
    // Side by side, so that all share one wait.
    let threads: Vec<_> = binaries.iter().map(|&binary| thread::spawn(move || examine(binary))).collect();
    let findings: Vec<_> = threads.into_iter().map(|thread| thread.join().unwrap()).collect();

    let mut faults: Vec<_> = findings.iter().flat_map(|found| found.faults.clone()).collect();
    if binaries.len() == RELEASES.len() {
        let commands = cases::GROUPS.iter().flat_map(|group| group.commands);
        let idle = commands.filter(|command| !findings.iter().any(|found| found.replicated.contains(*command)));
        let unseen = proved().filter(|name| !findings.iter().any(|found| found.names.contains(*name)));
        faults.extend(unseen.map(|name| format!("{name} is listed as plain, but no server replicated it")));
        faults.extend(idle.map(|command| format!("no server replicated anything for `{command}`")));
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

fn examine(binary: &'static Binary) -> Findings {
    let writes = commands_to_cover(&Server::start_with(binary, &[]));
    let (in_a_cluster, others): (Vec<_>, Vec<_>) =
        writes.into_iter().partition(|name| cluster::COMMANDS.contains(&name.as_str()));
    let in_clusters_stream = in_a_cluster.clone();
    let cluster = thread::spawn(move || in_a_cluster.iter().for_each(|command| cluster::examine(binary, command)));

    let mut lifetimes = (0..5).map(|doublings| FIRST_LIFETIME * (1 << doublings));
    let run = lifetimes.find_map(|lifetime| Run::record(binary, lifetime)).expect("a run that kept its deadlines");
    let mut findings = run.compare();
    let statistics = run.master.run(&["INFO", "commandstats"]).text().to_lowercase();
    let uncovered = others.iter().filter(|command| !has_succeeded(&statistics, command));
    findings.faults.extend(uncovered.map(|command| format!("no case runs {command} with success")));
    cluster.join().unwrap();
    findings.names.extend(in_clusters_stream);
    findings.faults.iter_mut().for_each(|fault| *fault = format!("{}: {fault}", binary.name()));
    findings
}

struct Run {
    master: Server,
    on_time: Server,
    trials: Vec<Trial>,
    reads: Pipeline,
    /// One has the fixtures in its stream, the other in its snapshot.
    recordings: [Recording; 2],
}

impl Run {
    /// `None` if a deadline passed before the replica that should be on time had run all that comes before it.
    fn record(binary: &'static Binary, lifetime: Duration) -> Option<Self> {
        let master = Server::start_with(binary, &[NO_PINGS, "repl-diskless-sync no", "repl-timeout 3600"]);
        let on_time = Server::replica_with(binary, master.port(), &[]);
        let migration_target = Server::start_with(binary, &[]);
        on_time.wait_link_up();
        let from_the_start = Recorder::start(&master);
        let mut client = master.client();
        write_to_the_whole_server(&mut client, lifetime);

        let mut trials = Trial::all();
        let (after, before): (Vec<_>, Vec<_>) =
            (0..trials.len()).partition(|&index| trials[index].timing == Timing::AfterTheDeadline);
        let started = Instant::now();
        let short = Variables::new(lifetime, migration_target.port());
        let fixtures = Pipeline::of_writes(trials.iter().map(|trial| trial.fixture_commands(&short)));
        for (trial, offsets) in trials.iter_mut().zip(fixtures.write(&master)) {
            trial.fixture_offsets = offsets;
        }
        let from_the_fixtures = Recorder::start(&master);
        run_commands(&master, &mut trials, &before, &short);
        client.pipeline(&short.encode(cases::PRODUCER_IDS, "last:")).unwrap();
        catch_up(&on_time, &master);
        if started.elapsed() >= lifetime {
            return None;
        }

        // A deadline in whole seconds is up to one later.
        let last_deadline = (started + lifetime + Duration::from_secs(1)).max(Instant::now() + lifetime);
        wait_until("the deadlines to pass", || Instant::now() > last_deadline);
        wait_until("the producers' ids to be forgotten", || [&master, &on_time].into_iter().all(has_no_producer_ids));
        let long = Variables::new(LONG_LIFETIME, migration_target.port());
        run_commands(&master, &mut trials, &after, &long);
        // Relative expiries are known to grow when late. `snapshot.max_age` bounds that, and no mark does.
        let exact_deadlines = !identify(&master).replicates_relative_expiries();
        let reads = Pipeline::of_reads(trials.iter().map(|trial| trial.reads(exact_deadlines)));
        reads.read(&master);

        client.run(&["CLIENT", "PAUSE", "3600000", "WRITE"]);
        let end = catch_up(&on_time, &master);
        let recordings = [from_the_start, from_the_fixtures].map(|recorder| recorder.stop_at(end));
        Some(Self { master, on_time, trials, reads, recordings })
    }

    fn compare(&self) -> Findings {
        let binary = self.master.binary();
        let timed = TimedCommands::of(Some(identify(&self.master)));
        let wanted = self.reads.read(&self.on_time);
        let mut findings = Findings::default();
        let mut marked = BTreeSet::new();
        let mut differing = BTreeSet::new();
        for recording in &self.recordings {
            let is_marked = |offsets: &Range<u64>| {
                Scanner::new(timed).scan(recording.stream(offsets)).unwrap().last_timed.is_some()
            };
            let stream = recording.stream(&(0..recording.end()));
            let unproved =
                Scanner::new(timed).scan(stream).unwrap().not_plain.into_iter().filter(|seen| !seen.is_timed);
            findings
                .faults
                .extend(unproved.map(|seen| format!("{} is replicated, but not listed as plain", seen.name.0)));
            findings.names.extend(names_in(stream));
            let late = recording.replay(binary);
            if read_the_whole_server(&late) != read_the_whole_server(&self.on_time) {
                findings.faults.push("FLUSHALL, SCRIPT or FUNCTION differs when late".to_owned());
            }
            for ((trial, wanted), seen) in self.trials.iter().zip(&wanted).zip(self.reads.read(&late)) {
                if trial.timing != Timing::BeforeTheDeadlineWhichIsThenExtended && !trial.command_offsets.is_empty() {
                    findings.replicated.insert(trial.command);
                }
                if is_marked(&trial.command_offsets) {
                    marked.insert(trial.command);
                }
                let Some((wanted, seen)) = trial::difference(wanted, &seen) else {
                    continue;
                };
                differing.insert(trial.command);
                if !is_marked(&trial.command_offsets) && !is_marked(&trial.fixture_offsets) {
                    findings.faults.push(format!("{trial} is not marked, but gives {seen:?} in place of {wanted:?}"));
                }
            }
        }
        println!("{} differs when late in {differing:#?}", binary.name());
        let needless = marked.difference(&differing);
        findings.faults.extend(needless.map(|command| format!("`{command}` is marked, but never differs")));
        findings
    }
}

fn run_commands(master: &Server, trials: &mut [Trial], due: &[usize], variables: &Variables) {
    let commands = Pipeline::of_writes(due.iter().map(|&index| trials[index].commands(variables)));
    for (&index, offsets) in due.iter().zip(commands.write(master)) {
        trials[index].command_offsets = offsets;
    }
}

/// The commands that no trial can have to itself.
fn write_to_the_whole_server(master: &mut Client, lifetime: Duration) {
    master.run(&["SET", "flushed", "1", "PX", &lifetime.as_millis().to_string()]);
    master.run(&["FLUSHALL"]);
    master.run(&["INCR", "flushed"]);
    master.run(&["SCRIPT", "LOAD", "return 'flushed'"]);
    master.run(&["SCRIPT", "FLUSH"]);
    master.run(&["SCRIPT", "LOAD", "return 1"]);
    let library = |name| format!("#!lua name={name}\nredis.register_function('{name}', function() end)");
    if let Reply::Error(_) = master.call(&["FUNCTION", "LOAD", &library("restored")]) {
        return;
    }
    // The reply is not text.
    master.send(&encode(&["FUNCTION", "DUMP"])).unwrap();
    let len: usize = master.line().unwrap()[1..].parse().unwrap();
    let dump = master.bytes(len + 2).unwrap();
    master.run(&["FUNCTION", "FLUSH"]);
    master.pipeline(&[encode(&[&b"FUNCTION"[..], b"RESTORE", &dump[..len]])]).unwrap();
    master.run(&["FUNCTION", "LOAD", &library("deleted")]);
    master.run(&["FUNCTION", "DELETE", "deleted"]);
}

fn read_the_whole_server(server: &Server) -> Vec<Reply> {
    // That is the digest of `return 1`.
    let script = encode(&["SCRIPT", "EXISTS", "e0e1f9fabfc9d4800c877a703b823ac0578ff8db"]);
    server.client().pipeline(&[encode(&["GET", "flushed"]), encode(&["FUNCTION", "LIST"]), script]).unwrap()
}

fn proved() -> impl Iterator<Item = &'static str> {
    let groups = PROVED.iter().map(|(_, names)| names).chain(PROVED_SWEEPS.iter().map(|(_, names)| names));
    groups.flat_map(|names| names.split_whitespace())
}

fn names_in(mut stream: &[u8]) -> BTreeSet<String> {
    let mut names = BTreeSet::new();
    let mut scanner = Scanner::default();
    loop {
        let command = stream;
        if scanner.next_command(&mut stream).unwrap().is_none() {
            return names;
        }
        let start = String::from_utf8_lossy(&command[..(command.len() - stream.len()).min(80)]).to_lowercase();
        let words = Vec::from_iter(start.lines().skip(2).step_by(2).take(2));
        names.extend([words[0].to_owned(), words.join("|")]);
    }
}

fn catch_up(replica: &Server, master: &Server) -> u64 {
    let offset = master.offset();
    wait_until("the replica to catch up", || replica.offset() >= offset);
    offset
}

fn has_no_producer_ids(server: &Server) -> bool {
    let info = server.run(&["XINFO", "STREAM", "last:k"]);
    let tracked = info.array().chunks(2).find(|field| field[0].text() == "iids-tracked");
    tracked.is_none_or(|field| field[1].int() == 0)
}

/// Its writes, and whichever other commands it has that are listed as plain.
fn commands_to_cover(server: &Server) -> Vec<String> {
    let table = server.run(&["COMMAND"]);
    // Since Redis 7 a command's tenth field lists its subcommands.
    let subcommands = table.array().iter().filter_map(|command| command.array().get(9)).flat_map(Reply::array);
    let commands = table.array().iter().chain(subcommands).map(Reply::array);
    let is_listed = |name: &str| proved().any(|proved| proved.eq_ignore_ascii_case(name));
    let is_write = |flags: &[Reply]| flags.iter().any(|flag| flag.text() == "write");
    let writes = commands.filter(|command| is_write(command[2].array()) || is_listed(command[0].text()));
    let names: Vec<_> = writes.map(|command| command[0].text().to_lowercase()).collect();
    assert!(names.len() > 90, "COMMAND names only these writes: {names:?}");
    names
}

fn has_succeeded(statistics: &str, command: &str) -> bool {
    let line = statistics.lines().find_map(|line| line.strip_prefix(&format!("cmdstat_{command}:")));
    let count = |field| line?.split(',').find_map(|pair| pair.strip_prefix(field)?.parse::<u64>().ok());
    count("calls=") > count("failed_calls=")
}
