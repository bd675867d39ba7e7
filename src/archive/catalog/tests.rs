//! Spans, the choice of a history and retention, on made-up listings. Times are in seconds.

use std::collections::HashSet;
use std::time::Duration;

use proptest::prelude::*;

use super::choice::HistoryState::{self, *};
use super::choice::SoughtPoint;
use super::doubt::Newcomer;
use super::*;
use crate::archive::format::names::{LogFlags, SnapshotName};
use crate::archive::format::object::CountedKeys;
use crate::archive::format::record::RecordedShard;
use crate::config::{GuardConfig, GuardMode};
use crate::protocol::ReplId;

const HOUR: u64 = 3600;

#[derive(Clone, Default)]
struct MadeUpBucket {
    objects: Vec<InBucket<ObjectName>>,
    records: HashMap<ObjectName, HistoryRecord>,
    /// The offsets of the snapshots that do not read back.
    damaged: Vec<u64>,
}

fn id(digit: char) -> HistoryId {
    HistoryId { id: ReplId::of(digit), edition: 0 }
}

fn time(second: u64) -> Timestamp {
    Timestamp::from_millis(second * 1000)
}

impl MadeUpBucket {
    fn add(&mut self, name: impl Into<ObjectName>, second: u64) -> &mut Self {
        self.objects.push(InBucket { name: name.into(), size: 100, modified: time(second) });
        self
    }

    fn history(&mut self, digit: char, began: u64, change: impl FnOnce(&mut HistoryRecord)) -> &mut Self {
        let name = RecordName { history: id(digit), written: time(began), tag: self.objects.len() as u32 };
        let mut record = HistoryRecord::default();
        record.lineage.began = time(began);
        change(&mut record);
        self.records.insert(name.into(), record);
        self.add(name, began)
    }

    fn child(&mut self, digit: char, began: u64, parent: char, fork: u64) -> &mut Self {
        self.history(digit, began, |record| {
            record.lineage.add_ancestor(Ancestor { id: id(parent), offset: Offset::new(fork) })
        })
    }

    fn shard(&mut self, digit: char, began: u64, slots: &str) -> &mut Self {
        let slots = slots.to_owned().try_into().unwrap();
        let shard = RecordedShard { node: digit.into(), slots, cluster_slots: 16384, moving: false };
        self.history(digit, began, |record| record.master.shard = Some(shard)).snapshot(digit, 0, began)
    }

    fn snapshot(&mut self, digit: char, offset: u64, second: u64) -> &mut Self {
        let snapshot =
            SnapshotName { history: id(digit), offset: Offset::new(offset), taken: time(second), tag: 0, len: 2 };
        self.add(PartName { snapshot, from: 0, to: 1 }, second).add(PartName { snapshot, from: 1, to: 2 }, second)
    }

    fn log(&mut self, digit: char, from: u64, to: u64, second: u64) -> &mut Self {
        let (from, to, at) = (Offset::new(from), Offset::new(to), time(second));
        self.add(
            LogName { history: id(digit), from, to, boundary: to, first: at, until: at, flags: LogFlags::default() },
            second,
        )
    }

    /// The operator forgets the history at that place in the list, and its proxy then resumes it.
    fn forget_and_resume(&mut self, place: usize, digit: char, second: u64) -> &mut Self {
        let forgetting = self.catalog().histories[place].forgetting_record();
        self.history(digit, second, |record| *record = forgetting);
        let catalog = self.catalog();
        let resumed = catalog.resumed(&catalog.histories[place]);
        self.history(digit, second + 1, |record| record.lineage = resumed).snapshot(digit, 100, second + 1)
    }

    fn catalog(&self) -> Catalog {
        Catalog::of(&self.objects, self.records.clone())
    }

    fn states(&self) -> Vec<HistoryState> {
        self.catalog().states()
    }

    fn spans(&self, digit: char) -> Vec<(u64, u64)> {
        let catalog = self.catalog();
        let spans = catalog.history(id(digit)).into_iter().flat_map(|history| &history.spans);
        spans.map(|span| (span.from.get(), span.to.get())).collect()
    }

    fn chosen(&self, point: SoughtPoint) -> Option<String> {
        let catalog = self.catalog();
        let chosen = catalog.choose(None, point).ok()?;
        Some(chosen.histories.iter().map(|history| history.id.to_string().remove(0)).collect())
    }

    fn expire(&mut self, keep_for: u64, now: u64) -> &mut Self {
        let is_sound = |snapshot: &ArchivedSnapshot| !self.damaged.contains(&snapshot.name.offset.get());
        let expired =
            HashSet::<_>::from_iter(self.catalog().expired(Duration::from_secs(keep_for), time(now), is_sound));
        self.objects.retain(|object| !expired.contains(&object.name));
        self
    }
}

/// The history `a`, with a snapshot at 0 and writes up to 100 by second 100.
fn original() -> MadeUpBucket {
    MadeUpBucket::default()
        .history('a', 0, |_| {})
        .snapshot('a', 0, 0)
        .log('a', 0, 50, 50)
        .log('a', 50, 100, 100)
        .clone()
}

#[test]
fn a_span_needs_a_whole_snapshot_and_takes_an_ancestors_objects_only_up_to_the_fork() {
    let mut bucket = original();
    bucket.snapshot('a', 90, 90).child('b', 101, 'a', 70).log('b', 70, 80, 102).log('b', 85, 95, 103);
    assert_eq!((bucket.spans('a'), bucket.spans('b')), (vec![(0, 100)], vec![(0, 80)]));
    bucket.snapshot('b', 88, 104);
    assert_eq!(bucket.spans('b'), [(0, 80), (88, 95)]);
    bucket.objects.pop();
    assert_eq!(bucket.spans('b'), [(0, 80)]);
}

#[test]
fn an_old_master_that_wrote_on_gives_way_only_once_that_is_clear() {
    let mut bucket = original();
    bucket.child('b', 101, 'a', 100).log('b', 100, 110, 102);
    assert_eq!(bucket.states(), [Continued, Current]);
    bucket.log('a', 100, 105, 120);
    assert_eq!(bucket.clone().log('b', 110, 120, 121).states(), [Contested, Contested]);
    assert_eq!(bucket.clone().log('b', 110, 120, 150).states(), [Continued, Current]);
    assert_eq!(
        bucket.clone().history('a', 121, |record| record.lineage.given_up = true).states(),
        [Continued, Current]
    );

    // Two that ran side by side for an hour are two deployments, and the loss of one does not make the other real.
    bucket.log('a', 105, 130, HOUR).log('b', 110, 120, 2 * HOUR);
    assert_eq!(bucket.chosen(SoughtPoint::Newest), None);
    assert_eq!(bucket.chosen(SoughtPoint::Time(time(60))).as_deref(), Some("a"));
    assert_eq!(bucket.chosen(SoughtPoint::Time(time(200))), None);
}

#[test]
fn a_doubted_history_is_passed_over_until_it_has_gone_on_for_long() {
    let mut bucket = original();
    let doubt = bucket.catalog().histories[0].doubt_of_another(String::new());
    bucket.history('b', 200, |record| record.lineage.doubt = Some(doubt)).snapshot('b', 0, 200).log('b', 0, 9, 300);
    assert_eq!(bucket.chosen(SoughtPoint::Newest).as_deref(), Some("a"));
    assert_eq!(bucket.chosen(SoughtPoint::Time(time(250))).as_deref(), Some("b"));
    bucket.log('b', 9, 20, 100 * HOUR).expire(HOUR, 100 * HOUR);
    assert_eq!((bucket.chosen(SoughtPoint::Newest), bucket.spans('a')), (None, vec![(0, 100)]));
    bucket.objects.retain(|object| object.name.history() != id('a'));
    assert_eq!(bucket.states(), [Current]);
}

#[test]
fn shards_are_chosen_together_and_a_cluster_of_another_shape_replaces_them() {
    let mut bucket = MadeUpBucket::default();
    bucket.shard('a', 0, "0-8191").log('a', 0, 10, 500);
    assert_eq!(bucket.chosen(SoughtPoint::Newest), None);
    bucket.shard('b', 1, "8192-16383");
    assert_eq!(bucket.chosen(SoughtPoint::Time(time(400))).as_deref(), Some("ab"));
    bucket.shard('c', 600, "0-5000").shard('d', 601, "5001-11000").shard('e', 602, "11001-16383");
    assert_eq!(bucket.chosen(SoughtPoint::Newest).as_deref(), Some("cde"));
}

#[test]
fn a_continued_history_expires_whole_and_a_clock_that_jumps_expires_nothing() {
    let mut bucket = original();
    bucket.child('b', 101, 'a', 70).log('b', 70, 80, 102).snapshot('b', 80, 103);
    let all = bucket.objects.len();
    assert_eq!(bucket.expire(1000, 100 * HOUR).objects.len(), all);
    bucket.log('b', 80, 90, HOUR).expire(1000, HOUR).expire(1000, HOUR);
    assert_eq!((bucket.spans('b'), bucket.catalog().histories.len()), (vec![(80, 90)], 1));
}

#[test]
fn a_master_that_stepped_down_gives_way_to_a_quiet_one_that_began_earlier() {
    let mut bucket = original();
    bucket.child('b', 101, 'a', 100).log('b', 100, 110, 102).child('c', HOUR, 'a', 50).log('c', 50, 50, HOUR + 2);
    bucket.history('c', HOUR + 2, |record| record.lineage.given_up = true);
    assert_eq!(bucket.states(), [Continued, Current, Replaced]);

    // Its last record still names slots that it has given away since.
    let mut bucket = MadeUpBucket::default();
    bucket.shard('a', 0, "0-16000").shard('b', 10, "16001-16383").log('b', 0, 10, HOUR).shard('a', HOUR, "0-16383");
    let shard = bucket.catalog().histories[1].master().unwrap().shard.clone();
    bucket.history('b', HOUR, |record| (record.lineage.given_up, record.master.shard) = (true, shard));
    assert_eq!(bucket.states(), [Current, Replaced]);
}

#[test]
fn a_quiet_masters_last_data_stays_for_a_while_after_it_is_given_up() {
    let mut bucket = original();
    bucket.snapshot('a', 60, 60).child('b', 100 * HOUR, 'a', 10).snapshot('b', 10, 100 * HOUR);
    assert_eq!(bucket.expire(HOUR, 100 * HOUR).spans('a').last().map(|span| span.1), Some(100));
    assert_ne!(
        bucket.log('b', 10, 20, 102 * HOUR).expire(HOUR, 102 * HOUR).spans('a').last().map(|span| span.1),
        Some(100)
    );
}

#[test]
fn few_keys_are_doubted_unless_the_masters_own_clients_left_so_few() {
    let mut bucket = original();
    bucket.history('a', 1, |record| record.master.run_id = "same".into());
    let catalog = bucket.catalog();
    let count = CountedKeys { offset: Offset::new(100), keys: 5000, settled: true };
    let settings = GuardConfig { mode: GuardMode::Follow, min_keys_ratio: 0.5, max_rewind: 1000 };
    let is_doubted = |fork: Option<u64>, run_id: &str, age: u64, was_never_replica| {
        let ancestors = fork.map(|fork| Ancestor { id: id('a'), offset: Offset::new(fork) }).into_iter().collect();
        let newcomer = Newcomer {
            lineage: &Lineage { ancestors, ..Lineage::default() },
            master: &RecordedMaster { run_id: run_id.into(), ..RecordedMaster::default() },
            peers: &[],
            keys: Some(10),
            started_empty: false,
            running_for: Some(Duration::from_secs(age)),
            was_never_replica,
        };
        newcomer.doubt(&catalog.histories[0], Some(count), &settings, time(110)).is_some()
    };
    // A promoted replica, a restart with every write, and a master that has only taken a new id.
    assert!(!is_doubted(Some(90), "other", 50, false));
    assert!(!is_doubted(Some(100), "other", 5, true));
    assert!(!is_doubted(None, "same", 500, true));
    // A restart from an old file, and a replica that has followed an empty master.
    assert!(is_doubted(Some(90), "other", 5, true));
    assert!(is_doubted(None, "same", 500, false));
}

#[test]
fn a_damaged_snapshot_stands_in_for_no_earlier_snapshot_span_or_history() {
    let in_its_span = original().snapshot('a', 60, 60).log('a', 100, 110, HOUR).clone();
    let after_a_hole = original().snapshot('a', 200, 200).log('a', 200, 210, HOUR).clone();
    let in_an_heir = original().child('b', 200, 'a', 150).snapshot('b', 200, 200).log('b', 200, 210, HOUR).clone();
    for mut bucket in [in_its_span, after_a_hole, in_an_heir] {
        let all = bucket.objects.len();
        bucket.damaged = vec![60, 200];
        assert_eq!(bucket.expire(1000, HOUR).objects.len(), all);
        bucket.damaged.clear();
        assert!(bucket.expire(1000, HOUR).spans('a').iter().all(|&(from, _)| from > 0));
    }
}

#[test]
fn the_newest_point_of_a_replaced_history_never_expires() {
    let mut bucket = original();
    bucket.history('b', 200, |_| {}).snapshot('b', 0, 200).log('b', 0, 9, 100 * HOUR).expire(HOUR, 100 * HOUR);
    assert_eq!((bucket.states(), bucket.spans('a')), (vec![Replaced, Current], vec![(0, 100)]));
}

#[test]
fn a_forgotten_history_counts_for_nothing_whatever_its_proxy_still_writes_and_then_expires() {
    let mut bucket = original();
    bucket.child('b', 101, 'a', 70);
    let forgetting = bucket.catalog().histories[1].forgetting_record();
    bucket.history('b', 200, |record| *record = forgetting);
    bucket.child('b', 201, 'a', 70).snapshot('b', 80, 202).log('b', 80, 90, 203);
    assert_eq!(bucket.states(), [Current, Forgotten]);
    assert_eq!(bucket.chosen(SoughtPoint::Newest).as_deref(), Some("a"));
    assert_eq!(bucket.log('a', 100, 110, HOUR).expire(1000, HOUR).states(), [Current]);
}

#[test]
fn a_doubt_does_not_return_with_a_history_that_was_forgotten_and_resumed() {
    let mut bucket = original();
    let doubt = bucket.catalog().histories[0].doubt_of_another(String::new());
    bucket.history('b', 200, |record| record.lineage.doubt = Some(doubt)).snapshot('b', 0, 200);
    assert_eq!(bucket.states(), [Current, Doubted]);
    assert_eq!(bucket.forget_and_resume(0, 'a', 300).states(), [Doubted, Current]);
}

#[test]
fn the_doubt_of_a_resumed_history_passes_to_its_new_heirs_but_not_to_those_of_the_real_one() {
    let mut bucket = original();
    bucket.child('b', 101, 'a', 100).log('b', 100, 110, 102).forget_and_resume(0, 'a', 300);
    let is_doubted = |line: &str| {
        let ancestors = line.chars().map(|digit| Ancestor { id: id(digit), offset: Offset::new(100) }).collect();
        bucket.catalog().inherited_doubt(&Lineage { ancestors, ..Lineage::default() }).is_some()
    };
    assert_eq!((is_doubted("a"), is_doubted("ba")), (true, false));
}

#[test]
fn only_older_snapshots_stand_in_for_that_of_a_time() {
    let catalog = original().snapshot('a', 50, 60).snapshot('a', 50, 80).catalog();
    let taken = |second| {
        let found = catalog.histories[0].spans[0].snapshots_for(Offset::new(50), Some(time(second)));
        Vec::from_iter(found.iter().map(|snapshot| snapshot.name.taken))
    };
    assert_eq!(taken(70), [time(60), time(0)]);
    assert_eq!(taken(90), [time(80), time(60), time(0)]);
}

#[test]
fn a_snapshot_that_a_log_names_is_missing_unless_retention_may_have_deleted_it() {
    let mut bucket = original();
    let [first, second] =
        [0, 1].map(|place| bucket.clone().snapshot('a', 60, 60).catalog().histories[0].snapshots[place].name);
    assert_eq!((bucket.catalog().missing_of(first), bucket.catalog().missing_of(second).is_some()), (None, true));
    // It lies beyond the fork, so it expires with the rest of a continued history.
    assert_eq!(bucket.clone().child('b', 101, 'a', 50).catalog().missing_of(second), None);
    bucket.snapshot('a', 60, 60).log('a', 100, 110, HOUR).expire(1000, HOUR);
    assert_eq!((bucket.spans('a'), bucket.catalog().missing_of(first)), (vec![(60, 110)], None));
}

proptest! {
    /// One byte is written each second, so that offsets are times too.
    #[test]
    fn spans_are_what_can_be_restored_and_upkeep_keeps_all_that_is_recent(
        logs in prop::collection::vec((0..60u64, 0..12u64), 0..25),
        snapshots in prop::collection::btree_set(0..70u64, 0..5),
        keep_for in 0..80u64,
    ) {
        let mut bucket = MadeUpBucket::default();
        bucket.history('a', 0, |_| {});
        let logs = HashSet::<_>::from_iter(logs);
        logs.iter().for_each(|&(from, len)| _ = bucket.log('a', from, from + len, from + len));
        snapshots.iter().for_each(|&offset| _ = bucket.snapshot('a', offset, offset));
        let has_byte = |byte| logs.iter().any(|&(from, len)| (from..from + len).contains(&byte));
        let can_reach = |point| snapshots.iter().any(|&from| from <= point && (from..point).all(has_byte));
        let offered = |bucket: &MadeUpBucket| Vec::from_iter(bucket.spans('a').into_iter().flat_map(|(from, to)| from..=to));
        let before = offered(&bucket);
        prop_assert_eq!(&before, &Vec::from_iter((0..80).filter(|&point| can_reach(point))));

        let covered = bucket.catalog().histories[0].covered();
        bucket.objects.retain(|object| covered.iter().all(|&(log, _)| object.name != log.into()));
        prop_assert_eq!(&offered(&bucket), &before);
        let after = offered(bucket.expire(keep_for, 80));
        prop_assert_eq!(after.last(), before.last());
        prop_assert!(before.iter().all(|point| point + keep_for < 80 || after.contains(point)));
    }
}
