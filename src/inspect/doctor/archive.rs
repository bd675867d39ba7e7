//! Whether the archive can be read with these settings, and has something to restore.
//!
//! It only reads. Whether it can be written shows in the verdicts of the proxy that uploads.

use std::time::Duration;

use super::CheckOutcome;
use crate::admin::health::Severity::{Critical, Warning};
use crate::admin::health::{Finding, Subject};
use crate::archive::{Bucket, Catalog};
use crate::config::Config;

/// How long to wait for the archive. The storage client by itself would retry for much longer.
const PATIENCE: Duration = Duration::from_secs(20);

pub async fn check(config: &Config) -> CheckOutcome {
    let Some(url) = &config.archive.url else {
        return CheckOutcome::skipped("There is none, since archive.url is not set.");
    };
    let settings = config.archive.clone();
    let reading = tokio::task::spawn_blocking(move || Catalog::open(&Bucket::open(&settings)?));
    let unreadable = |cause: &dyn ToString| {
        Finding::new(Critical, Subject::Archive, "archive_unreadable", format!("The archive at {url} cannot be read."))
            .because(cause.to_string())
            .next("Check `archive.url`, `archive.endpoint` and the keys. `psync-proxy check` tries each right.")
            .into()
    };
    let catalog = match tokio::time::timeout(PATIENCE, reading).await {
        Ok(Ok(Ok(catalog))) => catalog,
        Ok(Ok(Err(error))) => return unreadable(&error),
        Ok(Err(error)) => return unreadable(&error),
        Err(_) => return unreadable(&"it gave no listing in time"),
    };
    let warning = |code, summary| Finding::new(Warning, Subject::Archive, code, summary);
    if let Some(problem) = catalog.unreadable.first() {
        let verdict = warning("archive_damaged", format!("The archive at {url} has a record that cannot be read."));
        return verdict.because(problem).next("Run `psync-proxy archive verify`, which reads every object.").into();
    }
    if catalog.histories.iter().all(|history| history.spans.is_empty()) {
        return warning("archive_empty", format!("The archive at {url} holds nothing that can be restored."))
            .because("No proxy has uploaded a whole snapshot to it.")
            .next("Run `psync-proxy status` beside the master, which says what its upload waits for.")
            .into();
    }
    CheckOutcome::Passed(format!("{url} can be read, and has data to restore."))
}
