//! The page at `GET /`: files that are built into the binary, and the one document that they poll.
//! The page shows the report's verdicts, and makes none of its own.

mod series;

use std::sync::Arc;

use hyper::StatusCode;
use hyper::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, HeaderValue, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS};
use serde::Serialize;
use tokio::time::sleep_until;

use self::series::{SAMPLE_INTERVAL, Series, SeriesSample, TrafficTotals};
use super::status::Status;
use super::{Admin, Response, report, respond};
use crate::clock::{Timestamp, next_tick};
use crate::logging::{LoggedEvent, RecentEvents};

/// Nothing from elsewhere, nothing inline, and no way to turn text into markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
                      base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
                      require-trusted-types-for 'script'; trusted-types 'none'";
const SCRIPT: &str = "text/javascript; charset=utf-8";
const DATA_PATH: &str = "/page/data";

/// Each one's path, type and text.
const FILES: [(&str, &str, &str); 12] = [
    ("/", "text/html; charset=utf-8", include_str!("files/index.html")),
    ("/page/style.css", "text/css; charset=utf-8", include_str!("files/style.css")),
    ("/page/icon.svg", "image/svg+xml", include_str!("files/icon.svg")),
    ("/page/main.js", SCRIPT, include_str!("files/main.js")),
    ("/page/dom.js", SCRIPT, include_str!("files/dom.js")),
    ("/page/format.js", SCRIPT, include_str!("files/format.js")),
    ("/page/health.js", SCRIPT, include_str!("files/health.js")),
    ("/page/picture.js", SCRIPT, include_str!("files/picture.js")),
    ("/page/plots.js", SCRIPT, include_str!("files/plots.js")),
    ("/page/replicas.js", SCRIPT, include_str!("files/replicas.js")),
    ("/page/restorable.js", SCRIPT, include_str!("files/restorable.js")),
    ("/page/events.js", SCRIPT, include_str!("files/events.js")),
];

/// What only the page needs.
pub struct PageRecords {
    series: Series,
    events: RecentEvents,
}

/// Only the page of the same binary reads it, so it may change with any release.
#[derive(Serialize)]
struct PageData {
    /// By the proxy's clock, which the browser's need not agree with.
    now: f64,
    status: Status,
    series: Vec<SeriesSample>,
    events: Vec<LoggedEvent>,
}

impl PageRecords {
    pub fn new(events: RecentEvents) -> Self {
        Self { series: Series::default(), events }
    }
}

pub fn has_route(path: &str) -> bool {
    path == DATA_PATH || FILES.iter().any(|(known, ..)| *known == path)
}

/// For a path that `has_route` knows.
pub async fn answer(admin: &Admin, path: &str) -> Response {
    let mut response = match FILES.iter().find(|(known, ..)| *known == path) {
        Some(&(_, content_type, text)) => respond(StatusCode::OK, content_type, text),
        None => {
            let status = report::fresh_status(admin).await;
            let data = PageData {
                now: Timestamp::now().seconds(),
                status,
                series: admin.page.series.oldest_first(),
                events: admin.page.events.newest_first(),
            };
            respond(StatusCode::OK, "application/json", serde_json::to_vec(&data).unwrap_or_default())
        }
    };
    let headers = [
        (CONTENT_SECURITY_POLICY, POLICY),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (REFERRER_POLICY, "no-referrer"),
        (CACHE_CONTROL, "no-store"),
    ];
    response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

/// Runs on the admin port's thread.
pub async fn keep_sampling(admin: Arc<Admin>) {
    let proxy = &admin.downstream.proxy;
    loop {
        let counters = &proxy.counters;
        let sent = counters.sent_stream.get() + counters.sent_snapshot.get();
        let totals = TrafficTotals { uptime: proxy.started.elapsed(), received: counters.received.get(), sent };
        admin.page.series.record(totals, report::lags(&admin));
        sleep_until(next_tick(SAMPLE_INTERVAL)).await;
    }
}
