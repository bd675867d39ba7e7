//! Judges each reading of the master's INFO for as long as the link is up.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use super::guard;
use super::masterless::ChainCheck;
use crate::config::Address;
use crate::protocol::{Info, Role};
use crate::proxy::Proxy;
use crate::upstream::error::{Unfit, UpstreamError};
use crate::upstream::watch::Heard;

/// The least time between two readings that are published. Each wakes all who wait on the link, and many replicas
/// together can ask for a great many.
const MIN_INTERVAL: Duration = Duration::from_millis(100);

/// `at_sync` is what the master said when the link came up. Ends only if that master is gone for certain, or
/// its chain has no master.
pub async fn run(
    proxy: &Proxy,
    address: &Address,
    chain: &mut ChainCheck,
    at_sync: Option<&Info>,
) -> Result<Infallible, UpstreamError> {
    let began = Instant::now();
    let mut readings = proxy.watch.changes();
    let mut earliest = began;
    loop {
        readings.changed().await;
        if Instant::now() < earliest {
            tokio::time::sleep_until(earliest.into()).await;
            readings = proxy.watch.changes();
        }
        let (Some(asked), heard) = proxy.watch.heard() else { continue };
        match heard {
            _ if asked < began => continue,
            Heard::Nothing => continue,
            Heard::Denied => proxy.link.saw(None, asked),
            Heard::Answer(reading) => {
                let info = &reading.info;
                let both_masters = |before: &&Info| before.role == Role::Master && info.role == Role::Master;
                if at_sync.filter(both_masters).is_some_and(|before| before.run_id != info.run_id) {
                    return Err(Unfit::OtherProcess.into());
                }
                let link = proxy.link.state();
                let target = link.target.as_ref().filter(|target| target.address == *address);
                if let Some(target) = target.filter(|_| !info.loading && proxy.store.view().holds(info.position)) {
                    guard::note_contact(proxy, target, info, reading.moment.clone());
                }
                let verdict = at_sync.map_or(Ok(()), |at_sync| chain.observe(proxy, at_sync, info));
                proxy.link.saw(Some(info.clone()), asked);
                verdict?;
            }
        }
        earliest = Instant::now() + MIN_INTERVAL;
    }
}
