//! The replica's side of the replication handshake.

use std::time::Duration;

use tracing::{debug, info};

use super::client::{Client, ClientError};
use crate::config::Compression;
use crate::protocol::{Ack, Offset, Position, PsyncReply, SIDECAR_HOST, UNLISTED_PORT, ZSTD, printable, resp};
use crate::proxy::Proxy;
use crate::upstream::watch::Reading;

/// How long to wait for the watcher's first reading after a start, which tells whether a Sentinel is watching.
const FIRST_READING: Duration = Duration::from_millis(100);

/// What a replication connection is for.
#[derive(Clone, Copy)]
pub enum ConnectionKind {
    /// Link 1 carries the stream, and higher ones only ACKs.
    Link(usize),
    /// Fetches a snapshot at this offset or later, and no stream.
    Snapshot(Offset),
}

/// The port that a sidecar announces for itself. Sentinel skips a replica with an invalid port, but some client
/// libraries throw an error at one, so it is announced only while a Sentinel is watching.
pub fn own_port(proxy: &Proxy, redis: Option<&Reading>) -> String {
    let hides = redis.is_some_and(|redis| redis.sentinel_watches);
    if hides { UNLISTED_PORT.into() } else { proxy.listen.port().to_string() }
}

impl Client {
    /// Every connection announces the same address, so that Sentinel finds one replica and no phantoms.
    pub async fn introduce(&mut self, proxy: &Proxy, kind: ConnectionKind) -> Result<(), ClientError> {
        let settings = proxy.settings();
        let upstream = &settings.config.upstream;
        let (host, port) = if proxy.mode.lists_replicas() {
            if proxy.watch.latest().is_none() {
                let _ = tokio::time::timeout(FIRST_READING, proxy.watch.ask()).await;
            }
            let redis = proxy.watch.latest();
            // A new master's Sentinels arrive during its first full sync, when the port cannot be changed.
            let is_first_sync = redis.as_ref().is_none_or(|redis| redis.info.backlog.is_none());
            (Some(SIDECAR_HOST), if is_first_sync { UNLISTED_PORT.into() } else { own_port(proxy, redis.as_deref()) })
        } else {
            (upstream.announce_ip.as_deref(), upstream.announce_port.unwrap_or(proxy.listen.port()).to_string())
        };
        let purpose = match kind {
            ConnectionKind::Link(rank) => format!("proxy-link={rank}"),
            ConnectionKind::Snapshot(floor) => format!("min-offset={floor}"),
        };
        let mut options = vec![vec!["listening-port", &port]];
        options.extend(host.map(|host| vec!["ip-address", host]));
        options.push(vec!["capa", "eof", "capa", "psync2"]);
        options.push(vec!["capa", &purpose]);
        if upstream.compression == Compression::Zstd {
            options.push(vec!["capa", ZSTD]);
            self.expects_compression = matches!(kind, ConnectionKind::Link(1));
        }
        if matches!(kind, ConnectionKind::Snapshot(_)) {
            options.push(vec!["rdb-only", "1"]);
        }
        options.push(vec!["version", &upstream.announce_version]);
        self.offer_options(&options).await
    }

    /// Sends one `REPLCONF` for each option, since a server may refuse any of them and a stock replica goes on all the
    /// same. This fails only if the command itself is forbidden, since the ACKs need it.
    async fn offer_options(&mut self, options: &[Vec<&str>]) -> Result<(), ClientError> {
        let commands = options.iter().flat_map(|option| resp::command(&[&["REPLCONF"], &option[..]].concat()));
        self.send(&commands.collect::<Vec<_>>()).await?;
        let mut refusals = Vec::new();
        for option in options {
            match self.reply().await {
                Ok(_) => {}
                Err(error @ ClientError::Refused(_)) => {
                    debug!(option = option[0], %error, "going on without a REPLCONF option");
                    refusals.push(error);
                }
                // A server that turns us away says why, and then hangs up.
                Err(error) => return Err(refusals.into_iter().next().unwrap_or(error).in_handshake()),
            }
        }
        let forbidden = refusals.len() == options.len() && refusals.iter().all(ClientError::is_missing_permission);
        refusals.into_iter().next().filter(|_| forbidden).map_or(Ok(()), |error| Err(error.in_handshake()))
    }

    /// Asks for the stream from `from`, or for a snapshot.
    pub async fn psync(&mut self, proxy: &Proxy, from: Option<Position>) -> Result<PsyncReply, ClientError> {
        self.registered = Some(proxy.own_sockets.add(self.local_addr()?));
        let id = from.map_or("?".into(), |from| from.id.to_string());
        let next_byte = from.map_or("-1".into(), |from| from.offset.next_byte().to_string());
        self.send(&resp::command(&[&proxy.settings().config.upstream.psync_command, &id, &next_byte])).await?;
        loop {
            return match &self.line().await?[..] {
                [] => continue,
                [b'-', text @ ..] => Err(ClientError::refusal(printable(text)).in_handshake()),
                line => self.take_answer(proxy, line),
            };
        }
    }

    fn take_answer(&mut self, proxy: &Proxy, line: &[u8]) -> Result<PsyncReply, ClientError> {
        let answer = PsyncReply::parse(line).ok_or_else(|| ClientError::Unexpected(printable(line)))?;
        if PsyncReply::announces_compression(line) {
            let early = std::mem::take(&mut self.inbox);
            self.stream.decompress(early.data(), proxy.counters.compressed_received.clone())?;
        } else if self.expects_compression {
            info!("the upstream does not compress, and sends plain bytes; upstream.compression needs a proxy there");
        }
        Ok(answer)
    }

    /// Sends an ACK. `options` are further names and values for the same `REPLCONF`.
    pub async fn acknowledge(&mut self, options: &[String], ack: Ack) -> Result<(), ClientError> {
        match self.send(&ack.encode(options)).await {
            // Leave a broken connection to the reader, which notices it after it has taken the master's last bytes.
            Err(ClientError::Io(_)) => Ok(()),
            sent => sent,
        }
    }

    /// Asks for a snapshot, and returns its position.
    pub async fn request_snapshot(&mut self, proxy: &Proxy) -> Result<Position, ClientError> {
        match self.psync(proxy, None).await? {
            PsyncReply::Full(position) => Ok(position),
            PsyncReply::Continue(_) => Err(ClientError::Unexpected("+CONTINUE to a request for a snapshot".into())),
        }
    }
}
