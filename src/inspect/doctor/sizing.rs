//! Whether the volume and the upstream's own backlog are large enough.

use std::io;
use std::path::Path;
use std::time::{Duration, Instant};

use super::{CheckOutcome, Examined};
use crate::admin::health::Severity::Warning;
use crate::admin::health::{Finding, Subject};
use crate::admin::status::Status;
use crate::clock::Timestamp;
use crate::config::{Config, human_bytes};
use crate::protocol::Role;
use crate::terminal::human_seconds;

/// How long a restart of the proxy can take, as in an upgrade or a container's back-off.
const RESTART_SECONDS: f64 = 30.0;
const SAMPLE: Duration = Duration::from_secs(1);
const MIB: u64 = 1 << 20;
const DAY_SECONDS: f64 = 86_400.0;

pub fn volume(config: &Config, status: Option<&Status>, upstream: Option<&Examined>) -> CheckOutcome {
    let dir = &config.storage.dir;
    let room = match room(dir) {
        Ok(room) => room,
        Err(error) => return CheckOutcome::Skipped(format!("{} cannot be read: {error}.", dir.display())),
    };
    let cached = status.and_then(|status| status.snapshot.as_ref()).map(|snapshot| snapshot.size_bytes);
    // A snapshot is seldom larger than the data in memory.
    let snapshot = cached.or(upstream.and_then(|upstream| upstream.number("used_memory"))).unwrap_or(0);
    let copies = if config.snapshot.keep_for.is_some() { 6 } else { 3 };
    let backlog = config.storage.backlog_size + config.storage.backlog_size / 4;
    let needed = backlog.saturating_add(snapshot.saturating_mul(copies));
    let sizes = format!("room for {}, and the proxy may need {}", human_bytes(room), human_bytes(needed));
    if room >= needed {
        return CheckOutcome::Passed(format!("It has {sizes}."));
    }
    Finding::new(Warning, Subject::Storage, "volume_too_small", format!("The volume has {sizes}."))
        .because(format!(
            "The backlog takes up to {}, and there can be {copies} snapshots of {}{} each.",
            human_bytes(backlog),
            if cached.is_some() { "" } else { "at most about " },
            human_bytes(snapshot)
        ))
        .next(format!(
            "Grow the volume of {} by {}, or lower `storage.backlog_size`. If Redis saves to it too, leave room for that.",
            dir.display(),
            human_bytes(needed - room)
        ))
        .into()
}

/// What is free, and what the proxy's files take now.
fn room(dir: &Path) -> io::Result<u64> {
    let files = std::fs::read_dir(dir)?.flatten().filter_map(|entry| entry.metadata().ok());
    Ok(files.map(|file| file.len()).fold(crate::store::free_bytes(dir)?, u64::saturating_add))
}

pub async fn backlog(upstream: &mut Examined, status: Option<&Status>) -> CheckOutcome {
    let needs_info = || CheckOutcome::skipped("It needs the upstream's INFO.");
    if upstream.info.is_none() {
        return needs_info();
    }
    let Ok(Some(before)) = upstream.client.info().await else { return needs_info() };
    let began = Instant::now();
    tokio::time::sleep(SAMPLE).await;
    let Ok(Some(info)) = upstream.client.info().await else { return needs_info() };
    // A replica's offset jumps when it loads a snapshot.
    let is_one_stream = before.is_linked() && before.position.id == info.position.id;
    let written = if is_one_stream { info.position.offset.since(before.position.offset) } else { 0 };
    let rate = (written as f64 / began.elapsed().as_secs_f64()).max(status.map_or(0.0, average_rate));
    let (size, lasts) = (human_bytes(info.backlog_limit), info.backlog_limit as f64 / rate.max(1.0));
    let time = if lasts > DAY_SECONDS { "over a day".into() } else { human_seconds(lasts) };
    let summary = format!(
        "The backlog of {} has {size}, which lasts {time} at {}/s.",
        upstream.address,
        human_bytes(rate as u64)
    );
    if lasts >= RESTART_SECONDS {
        return CheckOutcome::Passed(summary);
    }
    let wanted = ((2.0 * rate * RESTART_SECONDS) as u64).div_ceil(MIB);
    Finding::new(Warning, Subject::Master, "backlog_too_short", summary)
        .because("A restart of the proxy can take 30 s. If the backlog wraps meanwhile, the proxy loses its history.")
        .next(match info.role {
            Role::Proxy { .. } => format!("Set `storage.backlog_size = \"{wanted}MiB\"` on the proxy above."),
            _ => format!(
                "Run `CONFIG SET repl-backlog-size {wanted}mb` on every node, and add it to their configuration."
            ),
        })
        .into()
}

/// The write rate over all that the proxy holds. A short burst counts as spread over one restart.
fn average_rate(status: &Status) -> f64 {
    let Some(oldest) = status.backlog.oldest_timestamp else { return 0.0 };
    status.backlog.size_bytes as f64 / (Timestamp::now().seconds() - oldest).max(RESTART_SECONDS)
}
