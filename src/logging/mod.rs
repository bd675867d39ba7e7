//! Logs to standard error, as text or JSON, at a level that a reload can change.

use std::io::{IsTerminal, stderr};

use tracing::Level;
use tracing_subscriber::filter::LevelFilter;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Registry, fmt, reload};

use crate::config::{Log, LogFormat};

pub struct LogLevel(reload::Handle<LevelFilter, Registry>);

pub fn start(settings: Log) -> LogLevel {
    let (filter, handle) = reload::Layer::new(LevelFilter::from_level(settings.level));
    // With the default, a closed standard error would panic the thread that logs.
    let lines = fmt::layer().with_writer(stderr).with_target(false).log_internal_errors(false);
    let lines = match settings.format {
        LogFormat::Text => lines.with_ansi(stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none()).boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    let _ = tracing_subscriber::registry().with(filter).with(lines).try_init();
    LogLevel(handle)
}

impl LogLevel {
    pub fn set(&self, level: Level) {
        let _ = self.0.reload(LevelFilter::from_level(level));
    }
}
