//! Reads a snapshot off a connection, in either framing, into the store.

use std::time::Duration;

use tokio::time::{Instant, timeout_at};
use tracing::info;

use super::fitness::Donation;
use crate::net::Buffers;
use crate::protocol::{Framing, RdbFields, RdbFormat, printable};
use crate::proxy::Proxy;
use crate::reasons::Source;
use crate::snapshots::Fetched;
use crate::store::{Arrival, RdbWriter};
use crate::upstream::connection::client::{Client, ClientError};
use crate::upstream::error::{UnfitDonor, UpstreamError};

const BUFFER: usize = 256 * 1024;
/// Bytes are gathered up to this many, or for this long, before they go to the disk and on to waiting replicas.
const WRITE_BYTES: usize = 1024 * 1024;
const WRITE_DELAY: Duration = Duration::from_millis(20);

/// How long a donor's save to disk may last, during which it sends only keep-alives. The master is waited for as long
/// as those come, since there is no other source to try.
const DONOR_SAVE_LIMIT: Duration = Duration::from_secs(15 * 60);

/// A snapshot that has been promised on a side connection.
pub struct Transfer {
    pub client: Client,
    pub arrival: Arrival,
    pub donation: Option<Donation>,
}

impl Transfer {
    pub async fn complete(mut self, proxy: &Proxy) -> Result<(), UpstreamError> {
        complete(proxy, &mut self.client, self.arrival, self.donation).await
    }
}

/// Receives the snapshot and takes it into service. Whatever follows it stays in the client's inbox.
pub async fn complete(
    proxy: &Proxy,
    client: &mut Client,
    mut arrival: Arrival,
    donation: Option<Donation>,
) -> Result<(), UpstreamError> {
    let source = if donation.is_some() { Source::Donor } else { Source::Master };
    // A proxy above us may send a snapshot that it has had for long.
    let cached = proxy.link.state().info().and_then(|info| info.snapshot).filter(|_| donation.is_none());
    if let Some((_, age)) = cached.filter(|&(offset, _)| offset == arrival.position().offset) {
        arrival.set_age(age);
    }
    let result = async {
        receive(proxy, client, &mut arrival, donation).await?;
        Ok::<_, UpstreamError>(arrival.finish(client.timeout).await?)
    };
    let result = result.await;
    proxy.counters.fetch(source, result.is_ok()).inc();
    let snapshot = result?;
    proxy.demand.report(|fetcher| fetcher.last_fetched = Some(Fetched { source, from: client.peer }));
    let offset = snapshot.position.offset;
    let bytes = snapshot.progress().len;
    info!(source = source.label(), from = %client.peer, %offset, bytes, format = %snapshot.format, "stored a snapshot");
    Ok(())
}

async fn receive(
    proxy: &Proxy,
    client: &mut Client,
    arrival: &mut Arrival,
    donation: Option<Donation>,
) -> Result<(), UpstreamError> {
    let writer = donation.map(|donation| donation.donor).or(proxy.link.state().info().and_then(|info| info.server));
    let admit = |format: RdbFormat| {
        if donation.is_some_and(|Donation { master, donor }| !master.loads_from(donor, format)) {
            return Err(UpstreamError::Donor(UnfitDonor::TooNew));
        }
        proxy.store.update_master_record(|record| record.writer = writer.map(|server| RdbWriter { server, format }));
        Ok(())
    };
    let asked = Instant::now();
    let mut framing = loop {
        match &client.line().await?[..] {
            [] if donation.is_some() && asked.elapsed() > DONOR_SAVE_LIMIT => {
                return Err(UnfitDonor::EndlessSave.into());
            }
            [] => arrival.check()?,
            line => break Framing::parse(line).ok_or_else(|| ClientError::Unexpected(printable(line)))?,
        }
    };
    arrival.announce_len(framing.remaining());

    let mut buffers = Buffers::of_size(BUFFER);
    let mut pieces = Vec::<bytes::Bytes>::new();
    let mut start = Vec::<u8>::new();
    let mut gathered = 0;
    let mut write_at = None;
    loop {
        let (len, trailer) = framing.split(client.inbox.data());
        if len > 0 {
            pieces.push(client.inbox.take(len));
            gathered += len;
            write_at.get_or_insert_with(|| Instant::now() + WRITE_DELAY);
            proxy.counters.received.inc_by(len as u64);
        }
        if trailer.is_some() || gathered >= WRITE_BYTES || write_at.is_some_and(|due| due <= Instant::now()) {
            let room = RdbFields::START_LEN as usize - start.len();
            if arrival.begins_history() && room > 0 {
                start.extend(pieces.iter().flatten().take(room));
                proxy.key_watch.note_founding(arrival.position(), &start);
            }
            arrival.write(std::mem::take(&mut pieces), admit).await?;
            gathered = 0;
            write_at = None;
        }
        if let Some(len) = trailer {
            client.inbox.skip(len);
            return Ok(());
        }
        let deadline = write_at.unwrap_or_else(|| Instant::now() + client.timeout);
        let read = client.inbox.fill_with(&mut client.stream, || buffers.lend(2 * WRITE_BYTES as u64));
        match timeout_at(deadline, read).await {
            Ok(read) => read?,
            Err(_) if write_at.is_some() => {}
            Err(_) => return Err(ClientError::Timeout(client.timeout).into()),
        }
    }
}
