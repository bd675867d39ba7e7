//! Loads the settings again and swaps them in whole. A bad file changes nothing.
//! Files are read and certificates parsed off the runtime, since a mount may hang.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::sync::{Mutex, Semaphore};
use tracing::{error, info, warn};

use crate::config::{Config, Sources};
use crate::logging::Log;
use crate::net::Tls;
use crate::proxy::{Proxy, Settings};
use crate::sync::Published;

/// Files are read rather than watched, which also catches Kubernetes swapping them behind a symlink.
const POLL_INTERVAL: Duration = Duration::from_secs(1);
const READ_TIMEOUT: Duration = Duration::from_secs(5);
/// The most reads at once, since a read that hangs keeps its thread after the timeout.
const MAX_READS: usize = 8;

/// The settings as the files have them, or why they cannot be read.
type Loaded = Result<Config, String>;

/// What a restart would make of the files, as of the last reload.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct SettingsStatus {
    /// Why the proxy would not start; absent if it would.
    pub invalid: Option<String>,
    /// The keys that have changed, and keep their running value until a restart.
    pub restart_needed: Vec<String>,
}

pub struct Reloader {
    sources: Sources,
    proxy: Arc<Proxy>,
    log: Log,
    reads: Arc<Semaphore>,
    /// What was last acted on. The lock also keeps reloads apart.
    last: Mutex<Loaded>,
    status: Published<SettingsStatus>,
}

impl Reloader {
    pub fn new(sources: Sources, proxy: Arc<Proxy>, log: Log) -> Self {
        let last = Mutex::new(Ok(proxy.settings().config.clone()));
        let status = Published::new(SettingsStatus::default());
        Self { sources, proxy, log, reads: Arc::new(Semaphore::new(MAX_READS)), last, status }
    }

    pub fn status(&self) -> SettingsStatus {
        self.status.get()
    }

    /// Returns the keys that have changed but need a restart.
    pub async fn reload(&self) -> Result<Vec<&'static str>, String> {
        let mut last = self.last.lock().await;
        let loaded = in_time(self.load()).await;
        self.act_on(loaded, &mut last).await
    }

    /// Reloads when the files have changed and then stood still for one look, so as not to catch them half written.
    pub async fn watch_files(&self) {
        let mut previous = None;
        loop {
            tokio::time::sleep(POLL_INTERVAL).await;
            let loaded = self.load().await;
            let mut last = self.last.lock().await;
            if previous.take().is_some_and(|previous| previous == (loaded.clone(), last.clone())) {
                let _ = self.act_on(loaded, &mut last).await;
            } else if loaded != *last {
                previous = Some((loaded, last.clone()));
            }
        }
    }

    async fn load(&self) -> Loaded {
        let sources = self.sources.clone();
        self.off_runtime(move || sources.load()).await
    }

    async fn off_runtime<T, E>(&self, read: impl FnOnce() -> Result<T, E> + Send + 'static) -> Result<T, String>
    where
        T: Send + 'static,
        E: ToString,
    {
        let permit = self.reads.clone().acquire_owned().await;
        let outcome = tokio::task::spawn_blocking(move || {
            let _permit = permit;
            read().map_err(|error| error.to_string())
        });
        outcome.await.map_err(|error| error.to_string())?
    }

    /// Applies what was loaded. If this is cancelled, nothing has changed.
    async fn act_on(&self, loaded: Loaded, last: &mut Loaded) -> Result<Vec<&'static str>, String> {
        let as_at_start = async { self.with_tls(loaded.clone()?).await }.await;
        let status = self.judge(&as_at_start);
        let result = async { self.apply(as_at_start?).await }.await;
        *last = loaded;
        self.status.set(status);
        self.proxy.counters.reload(result.is_ok()).inc();
        match &result {
            Ok(keys) if keys.is_empty() => info!("reloaded the settings"),
            Ok(keys) => warn!(keys = keys.join(", "), "reloaded the settings, but these need a restart"),
            Err(reason) => error!(reason, "the new settings are invalid; keeping the old"),
        }
        result
    }

    fn judge(&self, as_at_start: &Result<Settings, String>) -> SettingsStatus {
        match as_at_start {
            Ok(Settings { config, .. }) => {
                let keys = config.restart_needed(&self.proxy.settings().config);
                SettingsStatus { invalid: None, restart_needed: keys.into_iter().map(Into::into).collect() }
            }
            Err(reason) => SettingsStatus { invalid: Some(reason.clone()), restart_needed: Vec::new() },
        }
    }

    /// This may read the system's root certificates.
    async fn with_tls(&self, config: Config) -> Result<Settings, String> {
        in_time(self.off_runtime(|| Tls::new(&config).map(|tls| Settings { config, tls }))).await
    }

    async fn apply(&self, Settings { mut config, tls }: Settings) -> Result<Vec<&'static str>, String> {
        let restart_needed =
            config.keep_restart_only(&self.proxy.settings().config).map_err(|error| error.to_string())?;
        // TLS depends on a key that may just have been put back.
        let settings = if restart_needed.is_empty() { Settings { config, tls } } else { self.with_tls(config).await? };
        self.log.set_level(settings.config.log.level);
        self.proxy.store.set_limits(&settings.config.storage, settings.config.snapshot.keep_for);
        self.proxy.settings.store(Arc::new(settings));
        self.proxy.link.cue.notify_one();
        Ok(restart_needed)
    }
}

async fn in_time<T>(read: impl Future<Output = Result<T, String>>) -> Result<T, String> {
    let outcome = tokio::time::timeout(READ_TIMEOUT, read).await;
    outcome.unwrap_or_else(|_| Err("the files cannot be read in time".into()))
}
