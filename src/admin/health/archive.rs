//! Verdicts on the archive. They go by what can be restored, not by what was uploaded.

use super::Severity::{Pending, Warning};
use super::{Finding, Subject};
use crate::admin::status::Status;
use crate::archive::{ArchiveStatus, UploadState};
use crate::terminal::human_seconds;

/// A large snapshot honestly takes minutes to make and to upload.
const LONG_WAIT_SECONDS: f64 = 900.0;

pub fn judge(status: &Status) -> Vec<Finding> {
    let Some(archive) = &status.archive else { return Vec::new() };
    let doubt = archive.doubt.as_ref().map(|doubt| {
        let id = archive.history.as_deref().unwrap_or("ID");
        Finding::new(
            Warning,
            Subject::Archive,
            "archive_doubted",
            "A restore from the archive would not give this master's data.",
        )
        .because(doubt)
        .next(format!(
            "If this master has the right data, run `psync-proxy archive accept {id}`. Otherwise restore it; \
                 `psync-proxy archive list` shows the histories."
        ))
    });
    doubt.into_iter().chain(uploads(archive)).collect()
}

fn uploads(archive: &ArchiveStatus) -> Option<Finding> {
    let lag = archive.lag_seconds.unwrap_or(0.0);
    let is = |state: UploadState| archive.state == state.label();
    let behind = match archive.restorable_timestamp {
        Some(_) => format!("The newest point that the archive can restore is {} old.", human_seconds(lag)),
        None => "The archive cannot restore this master's data yet.".to_owned(),
    };
    if let Some(error) = &archive.last_error {
        let step = match error.cause.as_str() {
            "wrong_key" => "Correct the bucket's keys, such as `AWS_ACCESS_KEY_ID`, and restart the proxy.",
            "missing_bucket" => "Create the bucket, or correct `archive.url` and restart the proxy.",
            "missing_right" => "Let the key list, read, write and delete objects. `psync-proxy check` tries each.",
            "damaged" => "Run `psync-proxy archive verify`, which names the objects.",
            _ => "Check the bucket and the network to it. The proxy goes on by itself, and replicas are not affected.",
        };
        let verdict =
            Finding::new(Warning, Subject::Archive, "archive_failing", "A request to the archive has failed.");
        let verdict = verdict.because(&error.message).next(step);
        return Some(Finding { cause: format!("{} {behind}", verdict.cause), ..verdict });
    }
    if is(UploadState::Current) || is(UploadState::Standby) {
        return None;
    }
    let (cause, step) = if is(UploadState::Starting) {
        ("The proxy has no stream yet, or is still reading the bucket.", "If it lasts, check the link to the master.")
    } else if is(UploadState::Snapshot) {
        (
            "A snapshot has to be made and uploaded first.",
            "If it lasts, run `psync-proxy refresh`, which says why none can be had.",
        )
    } else {
        (
            "Uploads are too slow, or the master cannot be seen.",
            "Check the link to the master, and the network to the bucket.",
        )
    };
    let (severity, code) = match is(UploadState::Behind) || lag >= LONG_WAIT_SECONDS {
        true => (Warning, "archive_behind"),
        false => (Pending, "archive_starting"),
    };
    Some(Finding::new(severity, Subject::Archive, code, behind).because(cause).next(step))
}
