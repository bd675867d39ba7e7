//! `archive verify`: reads every object, and checks each snapshot as a server would.

use std::collections::{BTreeSet, HashSet};
use std::time::Duration;

use serde::Serialize;

use super::print_json;
use crate::archive::{
    ArchiveError, ArchivedHistory, ArchivedSnapshot, Bucket, Catalog, ObjectName, SnapshotName, SoughtPoint, fetch_all,
};
use crate::cli::CliFailure;
use crate::config::human_bytes;
use crate::protocol::RdbCheck;
use crate::terminal::{ProgressDisplay, count, print};

/// How long the snapshot that has to follow a hole may take.
const SNAPSHOT_PATIENCE: Duration = Duration::from_secs(600);

#[derive(Default, Serialize)]
struct ArchiveVerdict {
    ok: bool,
    objects: u64,
    size_bytes: u64,
    problems: Vec<String>,
    /// Snapshots with no last part, whose upload may be under way or may have been cut short.
    unfinished: Vec<String>,
    foreign: Vec<String>,
}

#[derive(Default)]
struct ReadFindings {
    /// The objects that were gone when their turn came.
    vanished: Vec<ObjectName>,
    /// The snapshots that a log states to have been whole.
    once_whole: HashSet<SnapshotName>,
}

pub fn run(bucket: &Bucket, catalog: &Catalog, named: Option<&str>, json: bool) -> Result<(), CliFailure> {
    let histories: Vec<&ArchivedHistory> = match named {
        Some(start) => catalog.named(start)?.line().iter().filter_map(|member| catalog.history(member.id)).collect(),
        None => catalog.histories.iter().collect(),
    };
    let mut verdict = ArchiveVerdict { foreign: catalog.foreign.clone(), ..ArchiveVerdict::default() };
    verdict.problems.extend(catalog.unreadable.iter().cloned());
    verdict.problems.extend(histories.iter().flat_map(|history| catalog.missing(history)));
    match catalog.choose(named, SoughtPoint::Newest) {
        Ok(chosen) if chosen.histories.iter().all(|history| !history.spans.is_empty()) => {
            let stranded = chosen.histories.iter().filter_map(|history| history.stranded());
            verdict
                .problems
                .extend(stranded.filter(|(_, since)| since.age() > SNAPSHOT_PATIENCE).map(|(text, _)| text));
        }
        Ok(_) => verdict.problems.push(ArchiveError::Empty.to_string()),
        Err(error) => verdict.problems.push(error.to_string()),
    }
    let ReadFindings { vanished, mut once_whole } = read_all(bucket, &histories, &mut verdict)?;
    once_whole.retain(|&name| catalog.missing_of(name).is_some());
    let snapshots =
        histories.iter().filter(|history| !history.lineage.forgotten).flat_map(|history| &history.snapshots);
    let unproved = snapshots.filter(|snapshot| !once_whole.contains(&snapshot.name));
    verdict.unfinished.extend(unproved.filter_map(ArchivedSnapshot::lacking_end));
    if !vanished.is_empty() || !once_whole.is_empty() {
        // Proxies add and remove objects meanwhile, so only what a second listing lacks too is a fault.
        let now = Catalog::load(bucket)?;
        verdict.problems.extend(BTreeSet::from_iter(once_whole.iter().filter_map(|&name| now.missing_of(name))));
        let still = histories.iter().filter_map(|history| now.history(history.id));
        let gaps = Vec::from_iter(
            still.flat_map(|history| now.missing(history)).filter(|gap| !verdict.problems.contains(gap)),
        );
        let listed = now.objects().filter(|object| vanished.contains(&object.name));
        verdict
            .problems
            .extend(listed.map(|object| ArchiveError::Missing(object.name.to_string()).to_string()).chain(gaps));
    }
    verdict.ok = verdict.problems.is_empty();

    let printed = if json {
        print_json(&verdict)
    } else {
        let problems = verdict.problems.iter().map(|problem| format!("problem  {problem}\n"));
        let unfinished = verdict.unfinished.iter().map(|lack| format!("unfinished  {lack}\n"));
        let foreign = verdict.foreign.iter().map(|key| format!("foreign  {key}\n"));
        let amount = format!("{}, {}", count(verdict.objects, "object"), human_bytes(verdict.size_bytes));
        let summary = verdict.ok.then(|| format!("ok: {amount}, and every byte matches its checksum\n"));
        print(String::from_iter(problems.chain(unfinished).chain(foreign).chain(summary)))
    };
    if verdict.ok {
        return Ok(printed?);
    }
    Err(CliFailure::Verify(format!("the archive has {}", count(verdict.problems.len() as u64, "problem"))))
}

fn read_all(
    bucket: &Bucket,
    histories: &[&ArchivedHistory],
    verdict: &mut ArchiveVerdict,
) -> Result<ReadFindings, ArchiveError> {
    let objects = Vec::from_iter(histories.iter().flat_map(|history| history.objects()));
    let total = objects.iter().map(|object| object.size).sum();
    let mut display = ProgressDisplay::new();
    let mut findings = ReadFindings::default();
    // The snapshot whose parts are passing, and how far it has come.
    let mut rdb = None;
    for (listed, object) in objects.iter().zip(fetch_all(bucket, objects.iter().copied())) {
        display.show("Verifying the archive", verdict.size_bytes, total);
        let part = if let ObjectName::Part(part) = listed.name { Some(part) } else { None };
        let joins = |(snapshot, reached, _): &(_, u64, RdbCheck)| {
            part.is_some_and(|part| (part.snapshot, part.from) == (*snapshot, *reached))
        };
        let first = part.filter(|part| part.from == 0).map(|part| (part.snapshot, 0, RdbCheck::default()));
        rdb = first.or(rdb.filter(joins));
        let read = object.and_then(|object| {
            findings.once_whole.extend(object.snapshot);
            for bytes in object.contents(0) {
                let bytes = bytes.map_err(|cause| ArchiveError::Damaged { name: listed.name.to_string(), cause })?;
                if let Some((_, reached, check)) = &mut rdb {
                    check.update(&bytes);
                    *reached += bytes.len() as u64;
                }
            }
            Ok(())
        });
        match read {
            Ok(()) => {}
            Err(ArchiveError::Missing(_)) => findings.vanished.push(listed.name),
            Err(error) if error.is_of_one_object() => verdict.problems.push(error.to_string()),
            Err(error) => return Err(error),
        }
        let whole = rdb.take_if(|(snapshot, reached, _)| *reached == snapshot.len);
        if let Some(Err(cause)) = whole.map(|(_, _, check)| check.finish()) {
            verdict.problems.push(format!("the snapshot that ends with {} is no sound RDB: {cause}", listed.name));
        }
        verdict.objects += 1;
        verdict.size_bytes += listed.size;
    }
    Ok(findings)
}
