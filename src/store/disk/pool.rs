//! A few threads of low priority that read files, so that neither a cold disk nor a full sync delays the stream.

use std::io;
use std::sync::Arc;

use tokio::runtime::{Builder, Runtime};
use tokio::sync::Semaphore;

const THREADS: usize = 8;

/// Lets the calling thread yield to the master and to the threads that forward the stream.
pub fn lower_priority() {
    // On Linux each thread has a priority of its own. The value is absolute, so repeated calls do not add up.
    let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), 10);
}

pub struct ReaderPool {
    /// Only this runtime's blocking threads are used.
    runtime: Option<Runtime>,
    /// One permit for each thread, so that abandoned requests cannot pile up behind a stalled disk.
    turns: Arc<Semaphore>,
}

impl ReaderPool {
    pub fn new() -> io::Result<Self> {
        let mut builder = Builder::new_current_thread();
        builder.max_blocking_threads(THREADS).thread_name("reader").on_thread_start(lower_priority);
        Ok(Self { runtime: Some(builder.build()?), turns: Arc::new(Semaphore::new(THREADS)) })
    }

    pub async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> io::Result<T> {
        let turn = self.turns.clone().acquire_owned().await.map_err(io::Error::other)?;
        let runtime = self.runtime.as_ref().ok_or(io::ErrorKind::Interrupted)?;
        Ok(runtime.spawn_blocking(move || (work(), drop(turn)).0).await?)
    }
}

impl Drop for ReaderPool {
    fn drop(&mut self) {
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}
