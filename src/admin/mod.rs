//! The HTTP port.
//!
//! | Route | Answer |
//! |---|---|
//! | `GET /`, `/page/*` | The page, its files and its data |
//! | `GET /metrics`, `/status` | Prometheus text, JSON |
//! | `GET /healthz` | 200 while the process works, whatever Redis does |
//! | `GET /readyz` | 200 once the proxy holds a history |
//! | `GET /caughtup` | In node mode, 200 from when Redis has caught up with its master until Redis restarts |
//! | `POST /snapshot/refresh`, `/snapshot/refresh/master`, `/guard/accept`, `/reload` | Only for loopback callers that are not a web page |

pub mod client;
pub mod health;
mod metrics;
pub mod page;
mod report;
pub mod status;

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::Full;
use hyper::header::{CONTENT_TYPE, HeaderValue, ORIGIN};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, StatusCode};
use hyper_util::rt::TokioIo;
use serde_json::json;
use tokio::net::TcpListener;
use tokio::runtime::Handle;

use crate::archive::Uploader;
use crate::downstream::Downstream;
use crate::net::Gate;
use crate::node::{CaughtUp, Node};
use crate::reload::Reloader;
use crate::snapshots;

const MAX_CONNECTIONS: usize = 128;
/// A scraper or a browser sends under 2 KiB.
const MAX_HEADER_BYTES: usize = 16 * 1024;
/// The time limit for a whole connection, which serves one request.
const TIMEOUT: Duration = Duration::from_secs(10);
/// The threads that forward the stream must take up a task within this time to count as working.
const HEALTH_TIMEOUT: Duration = Duration::from_secs(5);

type Response = hyper::Response<Full<Bytes>>;

pub struct Admin {
    pub downstream: Arc<Downstream>,
    pub node: Option<Arc<Node>>,
    /// Set in node mode.
    pub caught_up: Option<Arc<CaughtUp>>,
    /// Set if `archive.url` is.
    pub archive: Option<Arc<Uploader>>,
    pub reloader: Arc<Reloader>,
    pub page: page::PageRecords,
    pub workers: Handle,
}

impl Admin {
    pub async fn serve(self: Arc<Self>, listener: TcpListener) {
        tokio::spawn(page::keep_sampling(self.clone()));
        let gate = Gate::new(MAX_CONNECTIONS);
        loop {
            let (stream, peer) = gate.accept(&listener).await;
            let Some(pass) = gate.admit(MAX_CONNECTIONS) else { continue };
            let admin = self.clone();
            tokio::spawn(async move {
                let service = service_fn(|request| async { Ok::<_, Infallible>(admin.route(request, peer).await) });
                let connection = http1::Builder::new()
                    .keep_alive(false)
                    .max_buf_size(MAX_HEADER_BYTES)
                    .serve_connection(TokioIo::new(stream), service);
                tokio::select! {
                    _ = tokio::time::timeout(TIMEOUT, connection) => {}
                    () = pass.evicted() => {}
                }
            });
        }
    }

    async fn route<B>(&self, request: Request<B>, peer: SocketAddr) -> Response {
        let proxy = &self.downstream.proxy;
        let method = request.method();
        let path = request.uri().path();
        let allowed = match path {
            "/metrics" | "/status" | "/healthz" | "/readyz" | "/caughtup" => {
                matches!(*method, Method::GET | Method::HEAD)
            }
            "/snapshot/refresh" | "/snapshot/refresh/master" | "/guard/accept" | "/reload" => method == Method::POST,
            _ if page::has_route(path) => matches!(*method, Method::GET | Method::HEAD),
            _ => return error(StatusCode::NOT_FOUND, "no such route; try /, /status, /metrics, /healthz or /readyz"),
        };
        if !allowed {
            return error(StatusCode::METHOD_NOT_ALLOWED, "actions take POST, and the other routes GET");
        }
        if method == Method::POST && (!peer.ip().to_canonical().is_loopback() || request.headers().contains_key(ORIGIN))
        {
            return error(StatusCode::FORBIDDEN, "actions are taken only from loopback, and with no Origin header");
        }
        match path {
            _ if page::has_route(path) => page::answer(self, path).await,
            "/metrics" => match metrics::render(self) {
                Ok(page) => respond(StatusCode::OK, prometheus::TEXT_FORMAT, page),
                Err(cause) => error(StatusCode::INTERNAL_SERVER_ERROR, cause),
            },
            "/status" => json(StatusCode::OK, &report::fresh_status(self).await),
            "/healthz" => match tokio::time::timeout(HEALTH_TIMEOUT, self.workers.spawn(async {})).await {
                Ok(Ok(())) => respond(StatusCode::OK, "text/plain", "ok\n"),
                _ => error(StatusCode::SERVICE_UNAVAILABLE, "the forwarding threads do not answer"),
            },
            "/readyz" if proxy.store.view().history.is_some() => respond(StatusCode::OK, "text/plain", "ready\n"),
            "/readyz" => error(StatusCode::SERVICE_UNAVAILABLE, "the proxy has not synced with a master yet"),
            "/caughtup" => match &self.caught_up {
                Some(caught_up) => match caught_up.check(proxy).await {
                    Ok(()) => respond(StatusCode::OK, "text/plain", "caught up\n"),
                    Err(behind) => error(StatusCode::SERVICE_UNAVAILABLE, behind),
                },
                None => error(StatusCode::NOT_FOUND, "only a sidecar in node mode has a Redis that can catch up"),
            },
            "/snapshot/refresh" => json(StatusCode::ACCEPTED, &json!({ "finished": proxy.demand.order() })),
            "/snapshot/refresh/master" => match snapshots::order_from_master(proxy) {
                Ok(finished) => json(StatusCode::ACCEPTED, &json!({ "finished": finished })),
                Err(cause) => error(StatusCode::CONFLICT, cause),
            },
            "/guard/accept" => match proxy.accept() {
                Some(reason) => json(StatusCode::OK, &json!({ "accepted": reason })),
                None => error(StatusCode::CONFLICT, "the guard is not holding"),
            },
            _ => match self.reloader.reload().await {
                Ok(keys) => json(StatusCode::OK, &json!({ "restart_needed": keys })),
                Err(cause) => error(StatusCode::BAD_REQUEST, cause),
            },
        }
    }
}

fn respond(status: StatusCode, content_type: &'static str, body: impl Into<Bytes>) -> Response {
    let mut response = Response::new(Full::new(body.into()));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

fn json(status: StatusCode, value: &impl serde::Serialize) -> Response {
    respond(status, "application/json", serde_json::to_string_pretty(value).unwrap_or_default() + "\n")
}

fn error(status: StatusCode, cause: impl ToString) -> Response {
    json(status, &json!({ "error": cause.to_string() }))
}
