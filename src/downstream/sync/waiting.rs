//! How long the stages wait.

use std::time::Duration;

use tokio::time::{Instant, sleep_until};

/// How long a replica waits for the proxy to catch up, or to find its master, before it is given what there is or
/// told to come back.
pub const LINGER: Duration = Duration::from_secs(5);

pub async fn until(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => sleep_until(deadline).await,
        None => std::future::pending().await,
    }
}
