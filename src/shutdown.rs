//! SIGTERM and SIGINT, seen by a thread that takes none of the proxy's locks.
//! Invariant: once a stop is asked for, the process ends within a bound, whatever its other threads do.

use std::io;
use std::time::Duration;

use tokio::runtime::Builder;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tracing::error;

use crate::logging::Log;

pub const DRAIN_TIMEOUT: Duration = Duration::from_secs(6);
pub const LINKS_TIMEOUT: Duration = Duration::from_millis(500);
pub const SYNC_TIMEOUT: Duration = Duration::from_secs(5);
/// The three timeouts above, and a margin. With the log's flush it is inside the 15 seconds that the manifests grant.
const EXIT_TIMEOUT: Duration = Duration::from_secs(12);

/// Cancels the token at a signal. The deadline also starts if anyone else cancels it.
pub fn watch_signals(log: Log) -> io::Result<CancellationToken> {
    let runtime = Builder::new_current_thread().enable_io().build()?;
    let context = runtime.enter();
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    drop(context);

    let stop = CancellationToken::new();
    let watched = stop.clone();
    std::thread::Builder::new().name("signals".into()).spawn(move || {
        runtime.block_on(async {
            tokio::select! {
                _ = terminate.recv() => watched.cancel(),
                _ = interrupt.recv() => watched.cancel(),
                () = watched.cancelled() => {}
            }
        });
        std::thread::sleep(EXIT_TIMEOUT);
        error!("the proxy is stuck and did not stop in time; exiting anyway; the next start keeps what it can prove");
        log.flush();
        std::process::exit(1);
    })?;
    Ok(stop)
}
