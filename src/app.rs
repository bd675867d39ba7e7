//! The proxy's life: bind, open the store, run, and drain under a deadline.
//!
//! The main thread serves the admin port and reloads, so that load on the workers cannot starve a probe.

use std::io;
use std::net::SocketAddr;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::OptionFuture;
use tokio::net::TcpListener;
use tokio::runtime::{Builder, Handle};
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{sleep_until, timeout};
use tokio_util::sync::CancellationToken;
use tracing::{error, info, warn};

use crate::admin::Admin;
use crate::admin::page::PageRecords;
use crate::archive::Uploader;
use crate::clock::next_tick;
use crate::config::Sources;
use crate::downstream::{self, Downstream};
use crate::logging::Log;
use crate::node::{CaughtUp, Node};
use crate::proxy::{Proxy, Settings};
use crate::reload::Reloader;
use crate::shutdown::{self, DRAIN_TIMEOUT, LINKS_TIMEOUT, SYNC_TIMEOUT};
use crate::snapshots::KeyWatch;
use crate::store::{OpenError, Store};
use crate::{net, upstream};

/// The check of inherited files starts when the link is up, or after this long.
const SCRUB_DELAY: Duration = Duration::from_secs(2);
/// More would only take turns on the store's lock.
const MAX_DEFAULT_WORKERS: usize = 8;

#[derive(Debug, thiserror::Error)]
pub enum RunError {
    #[error("cannot listen on {address}: {source}; free that port, or choose another with {setting}")]
    Listen { address: SocketAddr, setting: &'static str, source: io::Error },
    #[error(transparent)]
    Store(#[from] OpenError),
    #[error("cannot start: {0}")]
    System(#[from] io::Error),
    #[error("cannot register the metrics: {0}")]
    Metrics(#[from] prometheus::Error),
    #[error("a task that the proxy cannot do without has stopped; this is a bug")]
    TaskStopped,
}

pub fn run(sources: Sources, settings: Settings) -> Result<(), RunError> {
    net::raise_descriptor_limit();
    let log = Log::start(settings.config.log)?;
    let stop = shutdown::watch_signals(log.clone())?;
    // A panic's message is in the log's queue too.
    let outcome = panic::catch_unwind(AssertUnwindSafe(|| run_threads(sources, settings, &log, &stop)));
    stop.cancel();
    log.flush();
    outcome.unwrap_or(Err(RunError::TaskStopped))
}

fn run_threads(sources: Sources, settings: Settings, log: &Log, stop: &CancellationToken) -> Result<(), RunError> {
    let threads = settings.config.runtime.workers.unwrap_or_else(default_workers);
    let main = Builder::new_current_thread().thread_name("helper").enable_all().build()?;
    let mut builder = if threads == 1 { Builder::new_current_thread() } else { Builder::new_multi_thread() };
    let workers = builder.worker_threads(threads).thread_name("worker").enable_all().build()?;
    let (handle, done) = (workers.handle().clone(), CancellationToken::new());
    let until_done = done.clone().cancelled_owned();
    // A runtime of one thread wakes up more cheaply, but has to be lent that thread.
    std::thread::Builder::new().name("worker".into()).spawn(move || {
        workers.block_on(until_done);
        workers.shutdown_background();
    })?;
    let result = main.block_on(serve(sources, settings, log, stop, &handle));
    done.cancel();
    // A thread that is stuck on the disk must not keep the process alive.
    main.shutdown_background();
    result
}

/// Half of what the container may use: a sidecar shares its CPUs with the master.
fn default_workers() -> usize {
    (std::thread::available_parallelism().map_or(1, usize::from) / 2).clamp(1, MAX_DEFAULT_WORKERS)
}

async fn serve(
    sources: Sources,
    settings: Settings,
    log: &Log,
    stop: &CancellationToken,
    workers: &Handle,
) -> Result<(), RunError> {
    let mut hangup = signal(SignalKind::hangup())?;
    // Turns a file size limit into a write error.
    let _file_too_large = signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?;
    let config = &settings.config;
    let replica_listener = bind(config.downstream.listen, "--listen or downstream.listen", workers)?;
    let admin_listener = bind(config.admin.listen, "--admin-listen or admin.listen", &Handle::current())?;
    let (store, store_threads) = Store::open(&config.storage, config.snapshot.keep_for)?;
    let listen = replica_listener.local_addr()?;
    let admin = admin_listener.local_addr()?;
    info!(replicas = %listen, %admin, dir = %config.storage.dir.display(), version = env!("CARGO_PKG_VERSION"), "listening");
    config.warnings().iter().for_each(|warning| warn!("{warning}"));

    let proxy = Arc::new(Proxy::new(settings, store.clone(), listen)?);
    proxy.counters.registry.register(Box::new(log.dropped_lines()))?;
    let draining = CancellationToken::new();
    let downstream = Downstream::new(proxy.clone(), workers.metrics().num_workers(), draining.clone());
    let reloader = Arc::new(Reloader::new(sources, proxy.clone(), log.clone()));
    let node = Node::new(&downstream);
    let mut following = upstream::start(&proxy, workers);
    let mut serving;
    if let Some(node) = node.clone() {
        following.spawn_on(node.clone().look_after_redis(), workers);
        let session = move |stream, peer, pass| node.clone().serve_connection(stream, peer, pass);
        serving = workers.spawn(downstream.clone().serve(replica_listener, session));
    } else {
        let shared = downstream.clone();
        let session = move |stream, peer, pass| downstream::serve_connection(shared.clone(), stream, peer, pass);
        serving = workers.spawn(downstream.clone().serve(replica_listener, session));
    }
    following.spawn_on(KeyWatch::run(proxy.clone()), workers);
    let caught_up = node.is_some().then(Arc::<CaughtUp>::default);
    if let Some(caught_up) = caught_up.clone() {
        following.spawn_on(caught_up.run(proxy.clone()), workers);
    }
    let page = PageRecords::new(log.events.clone());
    let archive = Uploader::start(&proxy)?;
    let admin = Admin {
        downstream,
        node: node.clone(),
        caught_up,
        archive: archive.clone(),
        reloader: reloader.clone(),
        page,
        workers: workers.clone(),
    };
    tokio::spawn(Arc::new(admin).serve(admin_listener));
    tokio::spawn(scrub(proxy.clone()));

    let on_hangup = async {
        while hangup.recv().await.is_some() {
            let _ = reloader.reload().await;
        }
    };
    tokio::select! {
        () = stop.cancelled() => {}
        _ = async { tokio::join!(on_hangup, reloader.watch_files(), report_disk(&store)) } => return Err(RunError::TaskStopped),
        _ = following.join_next() => return Err(RunError::TaskStopped),
        _ = &mut serving => return Err(RunError::TaskStopped),
    }

    info!("stopping; letting replicas drain");
    let let_go = || {
        draining.cancel();
        store.wake_readers();
    };
    let drain = async {
        match &node {
            Some(node) => node.hand_replicas_to_redis(let_go).await,
            None => {
                following.shutdown().await;
                let_go();
            }
        }
        serving.await
    };
    if timeout(DRAIN_TIMEOUT, drain).await.is_err() {
        warn!("some replicas did not drain in time; they will resume where they are");
    }
    let _ = timeout(LINKS_TIMEOUT, following.shutdown()).await;
    let synced = timeout(SYNC_TIMEOUT, tokio::task::spawn_blocking(|| store_threads.close()));
    let archived = timeout(SYNC_TIMEOUT, OptionFuture::from(archive.as_deref().map(Uploader::finish)));
    let (synced, archived) = tokio::join!(synced, archived);
    if synced.is_err() {
        warn!("the disk did not finish in time; the next start keeps what it can prove");
    }
    if archived.is_err() {
        warn!("the archive did not finish in time; the next start uploads the rest");
    }
    info!(offset = %store.view().written, "stopped");
    Ok(())
}

fn bind(address: SocketAddr, setting: &'static str, runtime: &Handle) -> Result<TcpListener, RunError> {
    let listen = || {
        let _runtime = runtime.enter();
        TcpListener::from_std(net::listen(address)?)
    };
    listen().map_err(|source| RunError::Listen { address, setting, source })
}

async fn scrub(proxy: Arc<Proxy>) {
    let _ = timeout(SCRUB_DELAY, proxy.link.wait_until(|link| link.phase.is_up())).await;
    let store = proxy.store.clone();
    if let Err(error) = std::thread::Builder::new().name("scrub".into()).spawn(move || store.scrub_inherited()) {
        warn!(%error, "cannot check the inherited files now; they are still verified before they are served");
    }
}

/// Logs from here, since a thread that is stuck on the disk cannot say so itself.
async fn report_disk(store: &Store) {
    let mut degraded = false;
    loop {
        let trouble = store.trouble();
        match (std::mem::replace(&mut degraded, trouble.is_some()), trouble) {
            (false, Some(reason)) => error!(
                reason,
                "storage is degraded; feeding live replicas from memory; check the data directory's volume"
            ),
            (true, None) => info!("storage has recovered"),
            _ => {}
        }
        sleep_until(next_tick(Duration::from_millis(500))).await;
    }
}
