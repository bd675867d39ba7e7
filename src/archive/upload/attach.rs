//! Finds where the store's history stands in the archive, and so where its upload goes on.
//!
//! Invariant: bytes are added under an id only if the archive's own bytes under it are, as far as both have any, ours.

use std::ops::Range;
use std::time::{Duration, Instant};

use tracing::{info, warn};

use super::shard::{self, ShardView};
use super::{UploadSession, Uploader};
use crate::archive::bucket::Bucket;
use crate::archive::catalog::doubt::Newcomer;
use crate::archive::catalog::spans::{self, ClippedLog};
use crate::archive::catalog::{Catalog, line_of};
use crate::archive::error::ArchiveError;
use crate::archive::format::names::HistoryId;
use crate::archive::format::record::{Ancestor, HistoryRecord, Lineage, RecordedMaster, RecordedShard};
use crate::archive::read::{HistoryReader, fetch, read_log};
use crate::archive::write::write_record;
use crate::clock::Timestamp;
use crate::protocol::{Info, Offset, Position, ReplId, Role};
use crate::store::{Batch, Coverage, Epoch, History, MasterRecord, View};

const INFO_PATIENCE: Duration = Duration::from_secs(2);
/// Of the archive's last bytes, this many are compared with the store's.
const COMPARED: u64 = 1 << 20;
/// Earlier ids are recorded even if the archive has nothing of them: their own sidecar may yet upload it.
const UNSEEN_ANCESTORS: usize = 8;

pub struct Attachment {
    pub session: UploadSession,
    /// Where the first object begins.
    pub at: Offset,
    /// The archive has the bytes before that.
    pub continues: bool,
    pub record: HistoryRecord,
    pub recorded: Timestamp,
}

/// How the archive's end relates to the store.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Joint {
    /// They have the same bytes, or none in common.
    Fits,
    /// The archive's last object is damaged.
    Broken,
    /// The master has gone back in time under the same id.
    Differs,
}

struct Attacher<'a> {
    uploader: &'a Uploader,
    bucket: &'a Bucket,
    epoch: Epoch,
    id: ReplId,
}

/// `None` if it is too early to tell.
pub fn attach(uploader: &Uploader, bucket: &Bucket) -> Result<Option<Attachment>, ArchiveError> {
    let proxy = &uploader.proxy;
    let View { history: Some(history), epoch, .. } = proxy.store.view() else { return Ok(None) };
    let attacher = Attacher { uploader, bucket, epoch, id: history.id() };
    let catalog = Catalog::load(bucket)?;
    let info = attacher.ask_info().or_else(|| proxy.link.state().info().cloned());
    let info = info.filter(|info| info.position.id == history.id());

    let mut id = newest_edition(&catalog, history.id());
    let mut known = catalog.history(id).and_then(|found| Some((found, found.records.last()?)));
    let mut lineage = match known {
        Some((found, _)) => found.lineage.clone(),
        None => first_lineage(&catalog, &history, info.as_ref().and_then(|info| info.previous)),
    };
    let Some(joint) = attacher.compare(&catalog, &line_of(id, &lineage))? else { return Ok(None) };
    if joint == Joint::Differs {
        id.edition = id.edition.saturating_add(u32::from(catalog.history(id).is_some()));
        warn!(history = %id, "the archive has other bytes for this part of the stream; beginning a new history there");
        (known, lineage) = (None, Lineage::default());
    }

    let (record, recorded) = match known {
        Some((found, (at, last))) if lineage.forgotten => {
            warn!(history = %id, "this history was forgotten, but its master still runs; archiving it again");
            let record = HistoryRecord { lineage: catalog.resumed(found), master: last.master.clone() };
            let recorded = write_record(bucket, id, &record, at.name.written)?;
            (record, recorded)
        }
        Some((_, (at, last))) => (HistoryRecord { lineage, master: last.master.clone() }, at.name.written),
        None => {
            let Some(record) = attacher.first_record(&catalog, lineage, info.as_ref())? else { return Ok(None) };
            // The newest record's time orders it among its ancestors' too.
            let after = Timestamp::from_millis(record.lineage.began.millis().saturating_sub(1));
            let recorded = write_record(bucket, id, &record, after)?;
            (record, recorded)
        }
    };
    let doubt = match known {
        Some((found, _)) if !found.lineage.forgotten => catalog.doubt_of(found),
        _ => record.lineage.doubt.as_ref(),
    };
    let doubt = doubt.map(|doubt| doubt.reason.clone());
    if let Some(reason) = &doubt {
        warn!(
            history = %id, reason,
            "the archive doubts this history, and keeps the earlier one as the real data; \
             if this one is right, run `psync-proxy archive accept` with its id"
        );
    }

    let view = proxy.store.view();
    if view.epoch != epoch {
        return Ok(None);
    }
    let spans = catalog.spans_of(&line_of(id, &record.lineage));
    let span = spans.iter().find(|span| span.end() >= view.start).filter(|_| joint == Joint::Fits);
    let at = span.map_or_else(|| first_offset(&view), |span| span.end());
    let snapshot = span.and_then(|span| span.snapshots.last()).map(|snapshot| snapshot.name);
    // With no byte to compare, only the id says that the master has the archive's data, so a newer snapshot is uploaded.
    let is_newer = |archived: Timestamp| view.usable_snapshot().is_some_and(|cached| cached.taken > archived);
    let is_unproved = at == view.start && snapshot.is_some_and(|snapshot| is_newer(snapshot.taken));
    if let Some(last) = spans.last().filter(|_| span.is_none()) {
        uploader.holes.inc();
        warn!(from = %last.to, to = %at, "the archive has a hole, and needs a new snapshot; earlier points stay");
        uploader.update(|progress| progress.earlier = progress.earlier.or(Some((last.to, last.until))));
    }
    info!(url = bucket.url(), history = %id, offset = %at, "archiving");
    let session = UploadSession {
        began: Instant::now(),
        history: id,
        epoch,
        from: span.map_or(at, |span| span.from),
        confirmed: span.map_or(at, |span| span.to),
        until: span.map_or(Timestamp::default(), |span| span.until),
        advanced: Instant::now(),
        unsound_since: None,
        must_show_life: false,
        last_upload: Instant::now(),
        snapshot,
        since: span.map(|span| span.from_time()),
        wanted_from: is_unproved.then_some(at),
        spans: UploadSession::times_of(&spans),
        doubt,
        is_outdated: false,
    };
    Ok(Some(Attachment { session, at, continues: span.is_some(), record, recorded }))
}

/// The stream is of no use before a snapshot, so it begins at the one that is at hand or on its way.
fn first_offset(view: &View) -> Offset {
    let cached = view.snapshot.as_ref().filter(|(_, coverage)| *coverage == Coverage::Usable).map(|(cached, _)| cached);
    let whole =
        cached.or(view.refreshing.as_ref()).filter(|found| found.outside_changes >= view.outside_changes.noticed);
    whole.map_or(view.resume, |snapshot| snapshot.position.offset.min(view.resume))
}

fn newest_edition(catalog: &Catalog, id: ReplId) -> HistoryId {
    let editions = catalog.histories.iter().filter(|history| history.id.id == id).map(|history| history.id.edition);
    HistoryId { id, edition: editions.max().unwrap_or(0) }
}

/// The store's earlier ids and the master's `previous` one, and what the archive knows to lie before those.
fn first_lineage(catalog: &Catalog, history: &History, previous: Option<Position>) -> Lineage {
    let mut lineage = Lineage::default();
    for (place, era) in previous.iter().chain(history.eras()).enumerate() {
        let id = newest_edition(catalog, era.id);
        let archived = catalog.history(id);
        if archived.is_some() || place < UNSEEN_ANCESTORS {
            lineage.add_ancestor(Ancestor { id, offset: era.offset });
        }
        for earlier in archived.iter().flat_map(|archived| &archived.lineage.ancestors) {
            if catalog.history(earlier.id).is_some() {
                lineage.add_ancestor(Ancestor { offset: earlier.offset.min(era.offset), ..*earlier });
            }
        }
    }
    lineage.ancestors.retain(|ancestor| ancestor.id.id != history.id());
    lineage
}

pub fn recorded_master(record: &MasterRecord, shard: Option<RecordedShard>) -> RecordedMaster {
    let run_id = record.contact.as_ref().map(|contact| contact.run_id.clone()).unwrap_or_default();
    RecordedMaster { server: record.server, profile: record.profile.clone(), run_id, shard }
}

impl Attacher<'_> {
    /// Asks the master for `INFO` now, so that the answer is not an old one.
    fn ask_info(&self) -> Option<Info> {
        let proxy = self.uploader.proxy.clone();
        if !proxy.link.state().phase.is_up() || self.uploader.is_stopping() {
            return None;
        }
        let ask = async move { Ok(tokio::time::timeout(INFO_PATIENCE, proxy.watch.ask()).await.ok().flatten()) };
        Some(self.bucket.start(ask).wait().ok()??.info.clone())
    }

    /// Waits until the store has come as far as the archive. `None` if the history ends first.
    fn compare(&self, catalog: &Catalog, line: &[Ancestor]) -> Result<Option<Joint>, ArchiveError> {
        let uploader = self.uploader;
        let last = spans::runs(catalog.logs_of(line)).into_iter().flat_map(|run| run.pieces).next_back();
        let ends = [last.as_ref().map(|last| last.range.end), catalog.spans_of(line).last().map(|span| span.to)];
        let end = ends.into_iter().flatten().max().unwrap_or_default();
        let has_come = || uploader.proxy.store.view().resume >= end;
        while !has_come() {
            let has_ended = uploader.proxy.store.view().epoch != self.epoch || !uploader.is_on_duty(Some(self.id));
            if has_ended || uploader.is_stopping() {
                return Ok(None);
            }
            let master = self.ask_info().filter(|info| info.role == Role::Master).map(|info| info.position);
            if master.is_some_and(|master| master.id == self.id && master.offset < end) {
                return Ok(Some(Joint::Differs));
            }
            uploader.pause(Duration::from_millis(500), has_come);
        }
        last.map_or(Ok(Joint::Fits), |last| self.compare_bytes(&last)).map(Some)
    }

    fn compare_bytes(&self, last: &ClippedLog) -> Result<Joint, ArchiveError> {
        let start = self.uploader.proxy.store.view().start;
        let range = last.log.name.from.max(start).max(last.range.end.back(COMPARED))..last.range.end;
        let Some(ours) = self.own_bytes(range.clone()).filter(|_| !range.is_empty()) else { return Ok(Joint::Fits) };
        let mut theirs = Vec::new();
        let read = fetch(self.bucket, last.log.name).and_then(|object| {
            read_log(&object, range, |_, bytes| {
                theirs.extend(bytes);
                Ok(())
            })
        });
        match read {
            Ok(()) => Ok(if ours == theirs { Joint::Fits } else { Joint::Differs }),
            Err(error @ ArchiveError::Damaged { .. }) => {
                warn!(%error, "the archive's last object cannot be built on");
                Ok(Joint::Broken)
            }
            Err(error) => Err(error),
        }
    }

    fn own_bytes(&self, range: Range<Offset>) -> Option<Vec<u8>> {
        let (mut bytes, mut batch) = (Vec::new(), Batch::default());
        while range.start + (bytes.len() as u64) < range.end {
            let rest = range.start + bytes.len() as u64..range.end;
            let store = &self.uploader.proxy.store;
            store.read_parts(self.epoch, rest, &mut batch, |part| bytes.extend_from_slice(part.bytes)).ok()?;
        }
        Some(bytes)
    }

    /// `None` until the master has said what it takes to judge it.
    fn first_record(
        &self,
        catalog: &Catalog,
        mut lineage: Lineage,
        info: Option<&Info>,
    ) -> Result<Option<HistoryRecord>, ArchiveError> {
        let proxy = &self.uploader.proxy;
        let record = proxy.store.master_record();
        let in_cluster =
            info.map_or(record.profile.as_ref().is_some_and(|known| known.in_cluster), |info| info.in_cluster);
        let seen = match in_cluster.then(|| shard::ask(proxy, self.bucket).wait()) {
            None => None,
            Some(Ok(ShardView::Denied)) => {
                warn!("this user may not run CLUSTER NODES, so the archive cannot record slots; grant +cluster|nodes");
                None
            }
            Some(Ok(ShardView::Seen { shard, peers })) if shard.slots.count() > 0 => Some((shard, peers)),
            Some(_) => return Ok(None),
        };
        let (shard, peers) = seen.unzip();
        let master = recorded_master(&record, shard);
        let newcomer = Newcomer {
            lineage: &lineage,
            master: &master,
            peers: &peers.unwrap_or_default(),
            keys: info.and_then(|info| info.keys),
            started_empty: info.is_some_and(|info| info.background.started_empty),
            was_never_replica: info.is_some_and(|info| info.background.has_replicated == Some(false)),
            running_for: info.and_then(|info| info.background.running_for),
        };
        let rivals = catalog.rivals_of(&newcomer);
        let has_no_info = proxy.link.state().phase.is_up() && record.server.is_none();
        let is_unnoted = info.is_some_and(|info| info.run_id != master.run_id);
        if is_unnoted || (info.is_none() && !has_no_info && !rivals.iter().all(|rival| newcomer.is_related_to(rival))) {
            return Ok(None);
        }
        let mut doubts = Vec::new();
        for rival in &rivals {
            let reader = HistoryReader::new(self.bucket, catalog, rival);
            let count = rival.spans.last().map(|span| reader.last_count(span, |_| true)).transpose()?.flatten();
            let doubt = newcomer.doubt(rival, count, &proxy.settings().config.guard, Timestamp::now());
            doubts.push((newcomer.is_related_to(rival), doubt));
        }
        // It is enough to go on from one of them.
        let goes_on = doubts.contains(&(true, None));
        let doubt = doubts.into_iter().find_map(|(_, doubt)| doubt).filter(|_| !goes_on);
        let later = rivals.iter().map(|rival| rival.last_alive.max(rival.lineage.began).millis().saturating_add(1));
        lineage.began = Timestamp::from_millis(later.fold(Timestamp::now().millis(), u64::max));
        lineage.doubt = catalog.inherited_doubt(&lineage).or(doubt);
        Ok((proxy.store.view().epoch == self.epoch).then_some(HistoryRecord { lineage, master }))
    }
}
