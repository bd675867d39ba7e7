//! Tells when a master has dropped the link for its output buffer. It closes the connection without a word.

use tracing::warn;

use crate::config::human_bytes;
use crate::protocol::{Info, Offset};
use crate::upstream::connection::client::{Client, ClientError};

/// Stands in for a limit that this user may not read. A drop with less than this unsent more likely has another cause.
const UNKNOWN_LIMIT: u64 = 1024 * 1024;

/// A link that the master closed.
pub struct Dropped {
    pub run_id: String,
    /// The master buffered the stream from here on.
    pub received: Offset,
}

impl Dropped {
    /// Warns, and returns true, if the master has written enough since to have passed its limit.
    pub async fn explain(self, master: &mut Client, now: &Info) -> Result<bool, ClientError> {
        let unsent = now.position.offset.since(self.received);
        if now.run_id != self.run_id || now.backlog_covers(self.received) {
            return Ok(false);
        }
        let limit = master.output_buffer_limit().await?.map_or(UNKNOWN_LIMIT, |limit| limit.lowest());
        let likely = unsent >= limit;
        if likely {
            warn!(
                unsent = human_bytes(unsent),
                "the master closed the link with much of its stream unsent, most likely for its \
                 client-output-buffer-limit; raise that limit for the class replica"
            );
        }
        Ok(likely)
    }
}
