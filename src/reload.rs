//! Loads the settings again and swaps them in whole. A bad file changes nothing.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;
use tracing::{error, info, warn};

use crate::bridge::{Bridge, Settings};
use crate::config::{Config, Sources};
use crate::logging::LogLevel;
use crate::net::Tls;

/// Files are read rather than watched, which also catches Kubernetes swapping them behind a symlink.
const POLL_INTERVAL: Duration = Duration::from_secs(1);
const READ_TIMEOUT: Duration = Duration::from_secs(5);

/// The settings as the files have them, or why they cannot be read.
type Loaded = Result<Config, String>;

pub struct Reloader {
    sources: Sources,
    bridge: Arc<Bridge>,
    log_level: LogLevel,
    /// What was last acted on. The lock also keeps reloads apart.
    last: Mutex<Loaded>,
}

impl Reloader {
    pub fn new(sources: Sources, bridge: Arc<Bridge>, log_level: LogLevel) -> Self {
        let last = Mutex::new(Ok(bridge.settings().config.clone()));
        Self { sources, bridge, log_level, last }
    }

    /// Returns the keys that have changed but need a restart.
    pub async fn reload(&self) -> Result<Vec<&'static str>, String> {
        let mut last = self.last.lock().await;
        *last = tokio::time::timeout(READ_TIMEOUT, self.load())
            .await
            .unwrap_or_else(|_| Err("the files cannot be read in time".into()));
        self.act_on(last.clone())
    }

    /// Reloads when the files have changed and then stood still for one look, so as not to catch them half written.
    pub async fn watch_files(&self) {
        let mut previous = None;
        loop {
            tokio::time::sleep(POLL_INTERVAL).await;
            let loaded = self.load().await;
            let mut last = self.last.lock().await;
            if previous.take().is_some_and(|previous| previous == (loaded.clone(), last.clone())) {
                *last = loaded.clone();
                let _ = self.act_on(loaded);
            } else if loaded != *last {
                previous = Some((loaded, last.clone()));
            }
        }
    }

    async fn load(&self) -> Loaded {
        let sources = self.sources.clone();
        let loaded = tokio::task::spawn_blocking(move || sources.load().map_err(|error| error.to_string())).await;
        loaded.map_err(|error| error.to_string())?
    }

    fn act_on(&self, loaded: Loaded) -> Result<Vec<&'static str>, String> {
        let result = loaded.and_then(|config| self.apply(config));
        self.bridge.counters.reload(result.is_ok()).inc();
        match &result {
            Ok(keys) if keys.is_empty() => info!("reloaded the settings"),
            Ok(keys) => warn!(keys = keys.join(", "), "reloaded the settings, but these need a restart"),
            Err(reason) => error!(reason, "the new settings are invalid; keeping the old"),
        }
        result
    }

    fn apply(&self, mut config: Config) -> Result<Vec<&'static str>, String> {
        let restart_needed =
            config.keep_restart_only(&self.bridge.settings().config).map_err(|error| error.to_string())?;
        let tls = Tls::new(&config).map_err(|error| error.to_string())?;
        self.log_level.set(config.log.level);
        self.bridge.store.set_limits(&config.storage);
        self.bridge.settings.store(Arc::new(Settings { config, tls }));
        self.bridge.link.cue.notify_one();
        Ok(restart_needed)
    }
}
