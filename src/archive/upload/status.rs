//! The archive's part of the status document. It reports what can be restored, not what was uploaded.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Uploader, has_writes_after};
use crate::reasons::labels;

/// Beyond `archive.interval`: an upload and a few retries.
const LAG_ALLOWANCE: Duration = Duration::from_secs(10);
const MAX_SPANS: usize = 100;

labels!(
    UploadState {
        Starting => "starting", Standby => "standby", Snapshot => "snapshot", Current => "current",
        Behind => "behind", Failing => "failing",
    }
);

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct ArchiveStatus {
    pub url: String,
    /// `starting`, `standby` beside a replica, `snapshot` while it waits for one, `current`, `behind` or `failing`.
    pub state: String,
    pub history: Option<String>,
    /// Up to where the archive can restore. Pings after the last write are not uploaded.
    pub offset: Option<u64>,
    /// Zero if no write waits for its upload.
    pub behind_bytes: Option<u64>,
    /// The archive can restore all that the master had written by this time.
    pub restorable_timestamp: Option<f64>,
    /// The age of that. While nothing can be restored, the time for which this proxy has been trying.
    pub lag_seconds: Option<f64>,
    pub snapshot_timestamp: Option<f64>,
    /// Oldest first.
    pub spans: Vec<SpanStatus>,
    /// Why `prepare` would pass this history over.
    pub doubt: Option<String>,
    /// Absent again once that work has succeeded.
    pub last_error: Option<ArchiveFailure>,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct SpanStatus {
    pub from_timestamp: f64,
    pub to_timestamp: f64,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct ArchiveFailure {
    /// `wrong_key`, `missing_bucket`, `missing_right`, `unreachable`, `damaged` or `other`.
    pub cause: String,
    pub message: String,
    pub timestamp: f64,
}

impl ArchiveStatus {
    /// Whether this proxy is the one that should upload.
    pub fn is_active(&self) -> bool {
        self.state != UploadState::Standby.label()
    }
}

impl Uploader {
    pub fn status(&self) -> ArchiveStatus {
        let config = &self.proxy.settings().config.archive;
        let url = config.url.as_ref().map(ToString::to_string).unwrap_or_default();
        if !self.is_on_duty(None) {
            return ArchiveStatus { url, state: UploadState::Standby.label().into(), ..ArchiveStatus::default() };
        }
        let (progress, view) = (self.progress.get(), self.proxy.store.view());
        let session = progress.session.as_ref();
        let own = session.and_then(|session| session.restorable());
        let restorable = own.or(progress.earlier);
        let live = session.filter(|session| session.epoch == view.epoch && self.is_on_duty(Some(session.history.id)));
        let lag = restorable.map_or_else(|| progress.on_duty_since.elapsed(), |(_, until)| until.age());
        let lag =
            lag.max(session.filter(|_| own.is_some()).map_or(Duration::ZERO, |session| session.advanced.elapsed()));
        let last_error = progress.failures.iter().flatten().next().cloned();
        let state = match live {
            _ if last_error.is_some() => UploadState::Failing,
            None => UploadState::Starting,
            Some(session) if own.is_none() || session.wanted_from.is_some() || session.unsound_since.is_some() => {
                UploadState::Snapshot
            }
            Some(_) if lag > config.interval + LAG_ALLOWANCE => UploadState::Behind,
            Some(_) => UploadState::Current,
        };

        let mut spans = session.map_or(Vec::new(), |session| session.spans.to_vec());
        if let Some((since, (_, until))) = session.and_then(|session| session.since).zip(own) {
            spans.retain(|&(from, _)| from < since);
            spans.push((since, until));
        }
        let spans = spans.iter().skip(spans.len().saturating_sub(MAX_SPANS));
        let behind = |(offset, _)| if has_writes_after(&view, offset) { view.head.since(offset) } else { 0 };
        ArchiveStatus {
            url,
            state: state.label().into(),
            history: session.map(|session| session.history.to_string()),
            offset: restorable.map(|(offset, _)| offset.get()),
            behind_bytes: own.filter(|_| live.is_some()).map(behind),
            restorable_timestamp: restorable.map(|(_, until)| until.seconds()),
            lag_seconds: Some(lag.as_millis() as f64 / 1000.0),
            snapshot_timestamp: session.and_then(|session| session.snapshot).map(|snapshot| snapshot.taken.seconds()),
            spans: spans
                .map(|(from, to)| SpanStatus { from_timestamp: from.seconds(), to_timestamp: to.seconds() })
                .collect(),
            doubt: session.and_then(|session| session.doubt.clone()),
            last_error,
        }
    }
}
