//! A client for the admin port of a running proxy. Every request has a time and a size limit.

use std::error::Error;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Empty, Limited};
use hyper::{Method, Request, StatusCode, header};
use hyper_util::rt::TokioIo;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use tokio::net::TcpStream;
use tokio_util::task::AbortOnDropHandle;

use crate::admin::status::{SnapshotStatus, Status};
use crate::reasons::Stale;
use crate::terminal::{ProgressDisplay, printable};

/// The proxy answers from memory, so this is only reached if it hangs.
const TIMEOUT: Duration = Duration::from_secs(10);
/// A replica takes about 400 bytes of the status document, so this holds well over 100,000.
const MAX_BODY_BYTES: usize = 64 << 20;

const REMEDY: &str = "check that it runs, and give this command the same --config or --admin-listen";

#[derive(Debug, thiserror::Error)]
pub enum ApiError {
    #[error("admin.listen has port 0; give --admin-listen the address that the proxy logged at its start")]
    NoPort,
    #[error("cannot reach the proxy at {address}: {source}; {REMEDY}")]
    Unreachable { address: SocketAddr, source: io::Error },
    #[error("no answer from the proxy at {address} within {TIMEOUT:?}; {REMEDY}")]
    Timeout { address: SocketAddr },
    #[error("{address} does not answer like the proxy's admin port ({cause}); {REMEDY}")]
    Foreign { address: SocketAddr, cause: String },
    #[error("the proxy refused: {reason}")]
    Refused { reason: String },
}

pub struct Api {
    address: SocketAddr,
}

impl Api {
    pub fn new(listen: SocketAddr) -> Result<Self, ApiError> {
        let ip = match listen.ip() {
            // A listener on `[::]` takes IPv4 too, and some hosts have no `::1`.
            ip if ip.is_unspecified() => Ipv4Addr::LOCALHOST.into(),
            ip => ip,
        };
        match listen.port() {
            0 => Err(ApiError::NoPort),
            port => Ok(Self { address: SocketAddr::new(ip, port) }),
        }
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub async fn status(&self) -> Result<Status, ApiError> {
        let status: Status = self.json(Method::GET, "/status").await?;
        // Every field has a default, so any JSON object would pass for a status.
        if status.version.is_empty() {
            return Err(self.foreign("its status has no version"));
        }
        Ok(status)
    }

    pub async fn json<T: DeserializeOwned>(&self, method: Method, path: &str) -> Result<T, ApiError> {
        let body = self.request(method, path).await?;
        serde_json::from_slice(&body).map_err(|error| self.foreign(error))
    }

    /// The body of a successful answer.
    pub async fn request(&self, method: Method, path: &str) -> Result<Bytes, ApiError> {
        #[derive(Deserialize)]
        struct Refusal {
            error: String,
        }

        let address = self.address;
        let attempt = async {
            let stream = TcpStream::connect(address).await;
            let stream = stream.map_err(|source| ApiError::Unreachable { address, source })?;
            self.exchange(stream, method, path).await.map_err(|error| self.foreign(error))
        };
        let outcome = tokio::time::timeout(TIMEOUT, attempt).await;
        let (code, body) = outcome.map_err(|_| ApiError::Timeout { address })??;
        if code.is_success() {
            return Ok(body);
        }
        Err(match serde_json::from_slice(&body) {
            Ok(Refusal { error }) => ApiError::Refused { reason: printable(&error) },
            Err(_) => self.foreign(format!("HTTP {code}")),
        })
    }

    async fn exchange(
        &self,
        stream: TcpStream,
        method: Method,
        path: &str,
    ) -> Result<(StatusCode, Bytes), Box<dyn Error + Send + Sync>> {
        let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
        let _connection = AbortOnDropHandle::new(tokio::spawn(connection));
        let request = Request::builder()
            .method(method)
            .uri(path)
            .header(header::HOST, self.address.to_string())
            .body(Empty::<Bytes>::new())?;
        let (head, body) = sender.send_request(request).await?.into_parts();
        Ok((head.status, Limited::new(body, MAX_BODY_BYTES).collect().await?.to_bytes()))
    }

    fn foreign(&self, cause: impl ToString) -> ApiError {
        ApiError::Foreign { address: self.address, cause: printable(&cause.to_string()) }
    }
}

const POLL: Duration = Duration::from_millis(100);

#[derive(Debug, thiserror::Error)]
pub enum FetchError {
    #[error(transparent)]
    Api(#[from] ApiError),
    #[error("no snapshot was fetched: {0}")]
    Failed(String),
    #[error("the proxy restarted during the fetch; run the command again")]
    Restarted,
}

/// Has the proxy fetch a snapshot, and waits for the outcome. A save may take any time, so the
/// bound on this wait is the proxy's own: it ends a fetch whose source falls silent.
pub async fn fetch_snapshot(api: &Api) -> Result<SnapshotStatus, FetchError> {
    order_snapshot(api, "/snapshot/refresh").await
}

pub async fn fetch_snapshot_from_master(api: &Api) -> Result<SnapshotStatus, FetchError> {
    order_snapshot(api, "/snapshot/refresh/master").await
}

async fn order_snapshot(api: &Api, path: &str) -> Result<SnapshotStatus, FetchError> {
    #[derive(Deserialize)]
    struct Accepted {
        finished: u64,
    }

    let before = api.status().await?;
    let (mut uptime, was_running) = (before.uptime_seconds, before.fetch.running);
    let Accepted { finished } = api.json(Method::POST, path).await?;
    let mut progress = ProgressDisplay::new();
    loop {
        let Status { uptime_seconds, fetch, snapshot, .. } = api.status().await?;
        if uptime_seconds < uptime || fetch.finished < finished {
            return Err(FetchError::Restarted);
        }
        // A fetch that was under way already may have brought a snapshot from before a change. Then wait for the next,
        // which is the one that we ordered.
        let lacks_a_change =
            snapshot.as_ref().is_some_and(|new| new.stale_reason.as_deref() == Some(Stale::OutsideChange.label()));
        if fetch.finished > finished + u64::from(lacks_a_change && fetch.last_error.is_none() && was_running) {
            return snapshot.filter(|_| fetch.last_error.is_none()).ok_or_else(|| {
                let cause = fetch.last_error.as_deref().unwrap_or("it was discarded; see the proxy's log");
                FetchError::Failed(printable(cause))
            });
        }
        match fetch.received_bytes {
            Some(bytes) => progress.show("Fetching the snapshot", bytes, 0),
            None => progress.show("Waiting for a snapshot", 0, 0),
        }
        uptime = uptime_seconds;
        tokio::time::sleep(POLL).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unspecified_listener_is_reached_over_loopback() {
        for (listen, dialled) in [("0.0.0.0:1", "127.0.0.1:1"), ("[::]:1", "127.0.0.1:1"), ("10.0.0.1:1", "10.0.0.1:1")]
        {
            assert_eq!(Api::new(listen.parse().unwrap()).unwrap().address.to_string(), dialled);
        }
    }
}
