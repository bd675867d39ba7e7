//! The bucket fails while sidecars are killed and masters fail over. Whatever `archive list` offers must restore.
//!
//! `PSYNC_CHAOS_FAULTS` and `PSYNC_CHAOS_SEED` choose the length and the order.

use std::collections::HashSet;

use super::writes::Writes;
use super::*;

/// Short times and a short backlog, so that a long run meets merges, new snapshots, retention and holes.
const SETTINGS: &str = "archive.interval = '50ms'\narchive.snapshot_every = '15s'\narchive.keep_for = '60s'\n\
    storage.backlog_size = '2MiB'";

/// The archive is audited after so many steps, with the bucket's fault still in force, and then left to recover.
const STEPS_PER_AUDIT: u64 = 10;

#[derive(Clone, Copy, Debug)]
enum Step {
    FailBucket(BucketFault),
    MendBucket,
    KillSidecar,
    StopSidecar,
    WipeSidecar,
    /// More than the backlog holds.
    Burst,
    KillMaster,
    LoseMastersHost,
    /// The old master takes writes for a little longer, which are then lost.
    PromoteBesideMaster,
    Compact,
}

const STEPS: [Step; 14] = {
    use Step::*;
    [
        FailBucket(BucketFault::Slow(Duration::from_millis(300))),
        FailBucket(BucketFault::Hung),
        FailBucket(BucketFault::Absent),
        FailBucket(BucketFault::RefusesLogin),
        FailBucket(BucketFault::LosesReplies),
        MendBucket,
        KillSidecar,
        StopSidecar,
        WipeSidecar,
        Burst,
        KillMaster,
        LoseMastersHost,
        PromoteBesideMaster,
        Compact,
    ]
};

struct Chaos {
    writes: Writes,
    nodes: [Node; 3],
    master: usize,
    elsewhere: Elsewhere,
    bucket: Bucket,
    random: fastrand::Rng,
    /// Each history and offset that has been restored.
    restored: HashSet<(String, u64)>,
}

/// A history's id, and the first and last offsets of one of its spans.
fn spans(list: &Value) -> Vec<(String, u64, u64)> {
    let of_history = |history: &Value| {
        let span = |span: &Value| {
            let [from, to] = ["from_offset", "to_offset"].map(|field| span[field].as_u64().unwrap());
            (history["id"].as_str().unwrap().to_owned(), from, to)
        };
        Vec::from_iter(history["spans"].as_array().unwrap().iter().map(span))
    };
    list["histories"].as_array().unwrap().iter().flat_map(of_history).collect()
}

impl Chaos {
    fn take(&mut self, step: Step) {
        // The master's sidecar is the one that uploads, so it is hit most often.
        let victim = if self.random.bool() { self.master } else { self.random.usize(..3) };
        let heir = (self.master + self.random.usize(1..3)) % 3;
        match step {
            Step::FailBucket(fault) => self.bucket.front.fail(fault),
            Step::MendBucket => self.bucket.front.mend(),
            Step::KillSidecar => self.nodes[victim].sidecar.restart(),
            Step::StopSidecar => {
                self.nodes[victim].sidecar.terminate();
                self.nodes[victim].sidecar.restart();
            }
            Step::WipeSidecar => wipe(&mut self.nodes[victim].sidecar),
            Step::Burst => {
                let mut value = vec![0; 1 << 20];
                self.random.fill(&mut value);
                let set = encode(&[b"SET", &b"burst"[..], &value]);
                let unseen = [encode(&["MULTI"]), set, encode(&["DEL", "burst"]), encode(&["EXEC"])];
                (0..4).for_each(|_| drop(self.nodes[self.master].redis.client().pipeline(&unseen).unwrap()));
            }
            Step::KillMaster | Step::LoseMastersHost => {
                let replicaof = format!("replicaof 127.0.0.1 {}", self.nodes[heir].port());
                let old = &mut self.nodes[self.master];
                old.redis.kill();
                if matches!(step, Step::LoseMastersHost) {
                    wipe(&mut old.sidecar);
                    let _ = fs::remove_file(old.redis.dir().join("dump.rdb"));
                }
                self.nodes[heir].redis.promote();
                self.nodes[self.master].redis.restart_with(&[&replicaof]);
                self.master = heir;
            }
            Step::PromoteBesideMaster => {
                self.nodes[heir].redis.promote();
                self.writes.go_on_at(&self.nodes[self.master].redis);
                self.master = heir;
            }
            // It may refuse, as when two histories went on at once. What it uploads is audited like the rest.
            Step::Compact => {
                if let Err(outcome) = self.elsewhere.run_with_helper(Binary::chosen(), &["archive", "compact"]) {
                    assert!(matches!(outcome.code, Some(1 | 3)), "{outcome:?}");
                    println!("    refused: {}", outcome.stderr.trim());
                }
            }
        }
        gather(&self.nodes, self.master);
        self.writes.go_on_at(&self.nodes[self.master].redis);
    }

    /// Restores both ends of every span, and a point inside it at which the master's digest is known.
    fn audit(&mut self) {
        let (list, records) = (self.elsewhere.list(), self.writes.records());
        for (id, from, to) in spans(&list) {
            if self.restored.contains(&(id.clone(), from)) && self.restored.contains(&(id.clone(), to)) {
                continue;
            }
            let inside =
                records.iter().filter(|record| id.starts_with(&record.id) && (from..=to).contains(&record.offset));
            let known = self.random.choice(Vec::from_iter(inside)).map(|record| (record.offset, Some(record.rounds)));
            for (offset, wanted) in known.into_iter().chain([(from, None), (to, None)]) {
                if !self.restored.insert((id.clone(), offset)) {
                    continue;
                }
                let what = format!("offset {offset} of {id}");
                match self.elsewhere.restore(&["--history", &id, "--offset", &offset.to_string()]) {
                    Ok(server) => {
                        let rounds = self.writes.check(&server, &what);
                        assert_eq!(rounds, wanted.unwrap_or(rounds), "the rounds at {what}");
                    }
                    // Retention may have taken the point since the listing.
                    Err(outcome) => {
                        let list = self.elsewhere.list();
                        let covers = |span: &(String, u64, u64)| span.0 == id && (span.1..=span.2).contains(&offset);
                        assert!(!spans(&list).iter().any(covers), "{what} is offered, but: {outcome:?}\n{list:#}");
                        self.restored.remove(&(id.clone(), offset));
                    }
                }
            }
        }
    }

    /// With the bucket back, the archive catches up, and its newest point is the master's data. Failovers that the
    /// archive did not see can leave it unsure which history went on. It must then say so, and the operator decides.
    fn recover(&mut self) {
        self.bucket.front.mend();
        self.writes.pause();
        let master = &self.nodes[self.master];
        wait_archived(master);
        let status = master.sidecar.status("/archive");
        let id = status["history"].as_str().unwrap();
        if let Some(doubt) = status["doubt"].as_str() {
            println!("    doubted: {doubt}");
            self.elsewhere.run(&["archive", "accept", id]).expect("accept the history");
        }
        let newest = self.elsewhere.restore(&[]).or_else(|outcome| {
            assert!(outcome.stderr.contains("--history"), "{outcome:?}\n{:#}", self.elsewhere.list());
            println!("    asked: {}", outcome.stderr.trim());
            self.elsewhere.restore(&["--history", id])
        });
        let newest = newest.unwrap_or_else(|outcome| panic!("{outcome:?}\n{:#}", self.elsewhere.list()));
        assert_eq!(newest.digest(), master.redis.digest(), "the newest point\n{:#}", self.elsewhere.list());
        self.writes.go_on_at(&master.redis);
    }
}

fn wipe(sidecar: &mut Proxy) {
    sidecar.kill();
    fs::remove_dir_all(sidecar.data_dir()).unwrap();
    sidecar.restart();
}

#[test]
#[ignore = "slow"]
fn whatever_the_list_offers_restores() {
    let Some(bucket) = Bucket::start() else { return };
    let number = |name: &str| std::env::var(name).ok().map(|text| text.parse::<u64>().expect("a number"));
    let seed = number("PSYNC_CHAOS_SEED").unwrap_or_else(|| fastrand::u64(..));
    println!("seed {seed}");
    let nodes = three_nodes(&format!("{}{SETTINGS}", bucket.settings()));
    wait_archived(&nodes[0]);
    let (writes, elsewhere) = (Writes::start(&nodes[0].redis), Elsewhere::new(&bucket));
    let random = fastrand::Rng::with_seed(seed);
    let mut chaos = Chaos { writes, nodes, master: 0, elsewhere, bucket, random, restored: HashSet::new() };

    for count in 1..=number("PSYNC_CHAOS_FAULTS").unwrap_or(8) {
        let step = chaos.random.choice(STEPS).unwrap();
        println!("{count}: {step:?}, with node {} as the master", chaos.master);
        chaos.take(step);
        if count % STEPS_PER_AUDIT == 0 {
            chaos.audit();
            chaos.recover();
        }
    }
    chaos.recover();
    // So that nothing is merged or deleted under the last checks.
    chaos.nodes.iter_mut().for_each(|node| node.sidecar.kill());
    chaos.audit();
    if let Err(outcome) = chaos.elsewhere.run(&["archive", "verify"]) {
        let said = format!("{}{}", outcome.stdout, outcome.stderr);
        assert!(said.contains("--history") && !said.contains("missing") && !said.contains("damaged"), "{outcome:?}");
    }
    assert!(!chaos.restored.is_empty(), "nothing was offered");
    println!("{} points restored", chaos.restored.len());
}
