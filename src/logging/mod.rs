//! Logs to standard error, as text or JSON, at a level that a reload can change.
//! Invariant: no thread but the log's own ever waits for whoever reads standard error.

mod events;
mod queue;

use std::backtrace::{Backtrace, BacktraceStatus};
use std::io::{self, IsTerminal, stderr};
use std::sync::Arc;
use std::time::Duration;

use prometheus::IntCounter;
use tracing::{Level, error};
use tracing_subscriber::filter::LevelFilter;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Registry, fmt, reload};

pub use self::events::{LoggedEvent, RecentEvents};
use self::queue::LogQueue;
use crate::config::{self, LogFormat};

/// How long `flush` waits. A reader that works takes the whole queue in far less.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Log {
    level: reload::Handle<LevelFilter, Registry>,
    queue: Arc<LogQueue>,
    /// The recent events from `info` up, whatever the log's level.
    pub events: RecentEvents,
}

impl Log {
    pub fn start(settings: config::LogConfig) -> io::Result<Self> {
        let help = "Log lines lost because standard error did not take them.";
        let dropped = IntCounter::new("psync_proxy_log_lines_dropped_total", help).map_err(io::Error::other)?;
        let queue = Arc::new(LogQueue::new(dropped));
        let writer = queue.clone();
        std::thread::Builder::new().name("log".into()).spawn(move || {
            // This is logged as an error, so that no level hides it.
            writer.write_to(stderr(), |lines| error!(lines, "dropped log lines that standard error did not take"));
        })?;

        let (filter, level) = reload::Layer::new(LevelFilter::from_level(settings.level));
        let lines = fmt::layer().with_writer(queue.clone()).with_target(false).log_internal_errors(false);
        let lines = match settings.format {
            LogFormat::Text => {
                lines.with_ansi(stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none()).boxed()
            }
            LogFormat::Json => lines.json().flatten_event(true).boxed(),
        };
        let events = RecentEvents::default();
        let for_page = events.clone().with_filter(LevelFilter::INFO);
        let _ = tracing_subscriber::registry().with(lines.with_filter(filter)).with(for_page).try_init();
        // The default hook writes to standard error itself.
        std::panic::set_hook(Box::new(|panic| {
            let backtrace = Some(Backtrace::capture()).filter(|trace| trace.status() == BacktraceStatus::Captured);
            error!(thread = std::thread::current().name(), backtrace = backtrace.map(display), "{panic}");
        }));
        Ok(Self { level, queue, events })
    }

    pub fn set_level(&self, level: Level) {
        let _ = self.level.reload(LevelFilter::from_level(level));
    }

    pub fn dropped_lines(&self) -> IntCounter {
        self.queue.dropped.clone()
    }

    /// Waits, but not for long, until all that was logged is written.
    pub fn flush(&self) {
        self.queue.wait_until_written(FLUSH_TIMEOUT);
    }
}
