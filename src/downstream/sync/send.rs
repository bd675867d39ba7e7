//! Sends a snapshot, which may still be arriving. Its last bytes wait until its CRC is right and it is usable:
//! a replica that gets a whole but wrong RDB exits.

use std::time::Duration;

use tokio::time::Instant;

use super::obtain::Grant;
use crate::downstream::replica::connection::Connection;
use crate::downstream::replica::ending::Ending;
use crate::downstream::replica::writer::Writer;
use crate::protocol::{Framing, Position, Psync, PsyncReply};
use crate::reasons::Disconnect;
use crate::replicas::ReplicaState;
use crate::store::{Coverage, FileProgress, Snapshot, Stage, Store};

/// How many last bytes wait for the check. That is more than the end marker and the CRC, so that no replica can take
/// what it has for a whole RDB.
const HELD_BACK: u64 = 16;
/// How often a sender that waits for more of the snapshot looks again. New bytes wake it sooner.
const RECHECK: Duration = Duration::from_secs(1);

/// What completes a snapshot. The caller sends it once it is ready for the replica's answer.
pub struct Closing {
    pub bytes: Vec<u8>,
    pub marked: bool,
}

/// Sends all but the closing bytes.
pub async fn send_snapshot(connection: &Connection<'_>, writer: &mut Writer, grant: &Grant) -> Result<Closing, Ending> {
    let Connection { downstream, replica, psync, .. } = connection;
    let proxy = &downstream.proxy;
    let snapshot = &grant.snapshot;
    // After a mark, a replica acknowledges as soon as it has loaded, which tells a failed load from a quick departure.
    let needs_proof = connection.takes_mark() && replica.may_have_failed_to_load();
    let framing = snapshot.total_len().filter(|_| !needs_proof).map_or_else(Framing::random_mark, Framing::Length);
    if *psync != Psync::Legacy {
        writer.grant(connection, PsyncReply::Full(Position { id: grant.id, offset: snapshot.position.offset })).await?;
    }
    writer.send(&framing.header()).await?;

    let share = downstream.rate_limit.share();
    let mut updates = snapshot.watch();
    let mut sent = 0;
    loop {
        let progress = snapshot.progress();
        check(&proxy.store, snapshot, progress)?;
        let total_len = snapshot.total_len();
        replica.update(|shown| {
            shown.state = ReplicaState::Snapshot;
            shown.holds = Some(snapshot.position.offset);
            shown.snapshot = Some((sent, total_len));
        });
        let available = progress.len.saturating_sub(HELD_BACK);
        if sent >= available && progress.stage == Stage::Complete {
            let Some(mut bytes) = writer.read_file(snapshot.extent(sent..progress.len)).await? else { continue };
            proxy.counters.sent_snapshot.inc_by(bytes.len() as u64);
            replica.update(|shown| shown.snapshot = Some((progress.len, Some(progress.len))));
            if let Framing::Mark(mark) = &framing {
                bytes.extend(mark);
            }
            return Ok(Closing { bytes, marked: matches!(framing, Framing::Mark(_)) });
        }
        if sent >= available {
            writer.send(b"").await?;
            let _ = tokio::time::timeout(RECHECK, updates.changed()).await;
            continue;
        }
        let rate = proxy.settings.load().config.downstream.full_sync_rate;
        let now_sent = writer.send_file(snapshot.extent(sent..available.min(sent + share.portion(rate)))).await?;
        writer.check_blocked()?;
        sent += now_sent;
        proxy.counters.sent_snapshot.inc_by(now_sent);
        if let Some(rate) = rate.filter(|_| now_sent > 0) {
            tokio::time::sleep_until(share.charge(now_sent, rate, Instant::now())).await;
        }
    }
}

fn check(store: &Store, snapshot: &Snapshot, progress: FileProgress) -> Result<(), Ending> {
    match (progress.stage, store.coverage(snapshot)) {
        (Stage::Failed, _) => Err(Ending::new(Disconnect::SnapshotFailed, "its snapshot was cut short or is damaged")),
        (Stage::Arriving, _) | (_, Coverage::Usable) => Ok(()),
        (_, Coverage::Behind) => Err(Ending::behind_backlog()),
        (_, Coverage::Ahead | Coverage::OffHistory) => Err(Ending::history_changed()),
    }
}
