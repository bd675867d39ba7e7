//! Sends a snapshot, which may still be arriving. Its last bytes wait until its CRC is right and it is usable:
//! a replica that gets a whole but wrong RDB exits.

use std::time::Duration;

use tokio::time::Instant;

use crate::bridge::Disconnect;
use crate::downstream::feed::outlet::Outlet;
use crate::downstream::replica::registry::State;
use crate::downstream::replica::{Connection, Ending};
use crate::downstream::sync::negotiate::Grant;
use crate::downstream::sync::throttle::Throttle;
use crate::protocol::{Framing, Position, Psync, PsyncReply};
use crate::store::{Coverage, Progress, Snapshot, Stage, Store};

/// More than the end marker and the CRC, so that no replica can take what it has for a whole RDB.
const HELD_BACK: u64 = 16;
/// Progress wakes a waiting sender sooner.
const RECHECK: Duration = Duration::from_secs(1);

/// What completes a snapshot. The caller sends it once it is ready for the replica's answer.
pub struct Closing {
    pub bytes: Vec<u8>,
    pub marked: bool,
}

/// Sends all but the closing bytes.
pub async fn send(connection: &Connection<'_>, outlet: &mut Outlet, grant: &Grant<'_>) -> Result<Closing, Ending> {
    let Connection { downstream, replica, psync, .. } = connection;
    let (bridge, snapshot) = (&downstream.bridge, &grant.snapshot);
    let framing = snapshot.total_len().map_or_else(Framing::random_mark, Framing::Length);
    let reply = PsyncReply::Full(Position { id: grant.id, offset: snapshot.position.offset });
    let reply = if *psync == Psync::Legacy { Vec::new() } else { reply.encode() };
    outlet.send(&[reply, framing.header()].concat()).await?;

    let (mut updates, mut sent) = (snapshot.watch(), 0);
    loop {
        let progress = *updates.borrow_and_update();
        check(&bridge.store, snapshot, progress)?;
        {
            let mut shown = replica.progress();
            (shown.state, shown.holds) = (State::Snapshot, Some(snapshot.position.offset));
            shown.snapshot = Some((sent, snapshot.total_len()));
        }
        let available = progress.len.saturating_sub(HELD_BACK);
        if sent >= available && progress.stage == Stage::Complete {
            let Some(mut bytes) = outlet.read_file(snapshot.extent(sent..progress.len)).await? else { continue };
            bridge.counters.sent_snapshot.inc_by(bytes.len() as u64);
            replica.progress().snapshot = Some((progress.len, Some(progress.len)));
            if let Framing::Mark(mark) = &framing {
                bytes.extend(mark);
            }
            return Ok(Closing { bytes, marked: matches!(framing, Framing::Mark(_)) });
        }
        if sent >= available {
            outlet.send(b"").await?;
            let _ = tokio::time::timeout(RECHECK, updates.changed()).await;
            continue;
        }
        let rate = bridge.settings.load().config.downstream.full_sync_rate;
        let now_sent = outlet.send_file(snapshot.extent(sent..available.min(sent + Throttle::portion(rate)))).await?;
        outlet.check_blocked()?;
        sent += now_sent;
        bridge.counters.sent_snapshot.inc_by(now_sent);
        if let Some(rate) = rate.filter(|_| now_sent > 0) {
            tokio::time::sleep_until(downstream.throttle.charge(now_sent, rate, Instant::now())).await;
        }
    }
}

fn check(store: &Store, snapshot: &Snapshot, progress: Progress) -> Result<(), Ending> {
    match (progress.stage, store.coverage(snapshot)) {
        (Stage::Failed, _) => Err(Ending::new(Disconnect::SnapshotFailed, "its snapshot was cut short or is damaged")),
        (Stage::Arriving, _) | (_, Coverage::Usable) => Ok(()),
        (_, Coverage::Behind) => Err(Ending::behind_backlog()),
        (_, Coverage::Ahead | Coverage::OffHistory) => Err(Ending::history_changed()),
    }
}
