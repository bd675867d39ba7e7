//! The four requests that the archive makes of any store: list, read, write and delete.
//!
//! Each runs on the bucket's own thread, so that several can be under way while the caller works. Each has a deadline,
//! and may be repeated, since an object's name decides its bytes.

mod connect;
mod error;

use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt, PutPayload};
use prometheus::{IntCounter, IntCounterVec};
use tokio::runtime::{Builder, Handle};
use tokio::time::timeout;
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::AbortOnDropHandle;

pub use self::error::{BucketError, BucketOperation, FailureCause};
use super::error::ArchiveError;
use super::format::buffer;
use super::format::names::{FORMAT_DIRECTORY, ObjectName};
use super::format::object::MAX_OBJECT_LEN;
use crate::clock::Timestamp;
use crate::config::{ArchiveConfig, ArchiveLocation};

/// For a store to answer, or to send more.
const PATIENCE: Duration = Duration::from_secs(10);
/// Bytes a second. An upload gets more time for its size.
const SLOWEST_UPLOAD: u64 = 128 << 10;
/// Before each further try of a request that may work the next time.
const PAUSES: [Duration; 2] = [Duration::from_millis(100), Duration::from_millis(500)];
/// Files and name lookups need threads of their own.
const BLOCKING_THREADS: usize = 4;
const DELETES_PER_REQUEST: usize = 250;

#[derive(Clone)]
pub struct Bucket {
    client: BucketClient,
    runtime: Handle,
    /// Ends the thread once the last clone has gone.
    _thread: Arc<DropGuard>,
}

#[derive(Clone)]
struct BucketClient {
    store: Arc<dyn ObjectStore>,
    location: Arc<ArchiveLocation>,
    meter: Option<BucketMeter>,
}

#[derive(Clone)]
pub struct BucketMeter {
    /// By operation.
    pub requests: IntCounterVec,
    pub uploaded: IntCounter,
}

pub struct BucketEntry {
    pub key: String,
    pub size: u64,
    /// By the store's clock.
    pub modified: Timestamp,
}

/// A request that is under way. It is given up on drop.
pub struct PendingRequest<T> {
    answer: mpsc::Receiver<Result<T, BucketError>>,
    _task: AbortOnDropHandle<()>,
}

enum RequestFailure {
    Store(object_store::Error),
    Silent,
}

impl<T> PendingRequest<T> {
    pub fn wait(&self) -> Result<T, BucketError> {
        self.wait_for(Duration::MAX).unwrap_or_else(|| Err(stopped()))
    }

    /// `None` if it is still under way.
    pub fn wait_for(&self, time: Duration) -> Option<Result<T, BucketError>> {
        match self.answer.recv_timeout(time) {
            Err(mpsc::RecvTimeoutError::Timeout) => None,
            answer => Some(answer.unwrap_or_else(|_| Err(stopped()))),
        }
    }
}

fn stopped() -> BucketError {
    BucketError::of_settings(FailureCause::Other, "the archive", "its client has stopped; check the key and the URL")
}

impl Bucket {
    /// For a reader. A directory that is not there may be a volume that is not mounted, so it is no empty archive.
    pub fn open(config: &ArchiveConfig) -> Result<Self, ArchiveError> {
        Self::open_with(config, None)
    }

    /// For a writer, which makes the directory of a `file://` URL.
    pub fn create(config: &ArchiveConfig, meter: Option<BucketMeter>) -> Result<Self, ArchiveError> {
        if let Some(location @ ArchiveLocation::Directory(dir)) = &config.url {
            let made = DirBuilder::new().recursive(true).mode(0o700).create(dir);
            let url = location.to_string();
            made.map_err(|error| BucketError::of_settings(FailureCause::MissingBucket, &url, &error.to_string()))?;
        }
        Self::open_with(config, meter)
    }

    fn open_with(config: &ArchiveConfig, meter: Option<BucketMeter>) -> Result<Self, ArchiveError> {
        let location = config.url.clone().ok_or(ArchiveError::NotSet)?;
        check_directory(&location)?;
        let store = connect::client(&location, config.endpoint.as_deref())?;
        let done = CancellationToken::new();
        let until_done = done.clone().cancelled_owned();
        let start = || {
            let mut builder = Builder::new_current_thread();
            let runtime = builder.max_blocking_threads(BLOCKING_THREADS).thread_name("bucket").enable_all().build()?;
            let handle = runtime.handle().clone();
            std::thread::Builder::new().name("bucket".into()).spawn(move || {
                runtime.block_on(until_done);
                runtime.shutdown_background();
            })?;
            Ok::<_, std::io::Error>(handle)
        };
        let runtime = start().map_err(|error| {
            BucketError::of_settings(FailureCause::Other, &location.to_string(), &error.to_string())
        })?;
        let client = BucketClient { store, location: Arc::new(location), meter };
        Ok(Self { client, runtime, _thread: Arc::new(done.drop_guard()) })
    }

    pub fn url(&self) -> String {
        self.client.location.to_string()
    }

    /// Runs any `work` on the bucket's thread.
    pub fn start<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T, BucketError>> + Send + 'static,
    ) -> PendingRequest<T> {
        let (sender, answer) = mpsc::channel();
        let task = self.runtime.spawn(async move { drop(sender.send(work.await)) });
        PendingRequest { answer, _task: AbortOnDropHandle::new(task) }
    }

    /// The answer is `None` if there is no such object.
    fn request<T: Send + 'static, F: Future<Output = Result<T, RequestFailure>> + Send>(
        &self,
        operation: BucketOperation,
        attempt: impl Fn(Arc<dyn ObjectStore>) -> F + Send + 'static,
    ) -> PendingRequest<Option<T>> {
        let client = self.client.clone();
        self.start(async move {
            let mut pauses = PAUSES.into_iter();
            loop {
                client.meter.iter().for_each(|meter| meter.requests.with_label_values(&[operation.label()]).inc());
                let (cause, detail, may_repeat) = match attempt(client.store.clone()).await {
                    Ok(answer) => return Ok(Some(answer)),
                    Err(RequestFailure::Silent) => (FailureCause::Unreachable, "no answer in time".to_owned(), false),
                    Err(RequestFailure::Store(error)) => match error::diagnose(&error, operation) {
                        Some((cause, detail)) => (cause, detail, cause == FailureCause::Unreachable),
                        None if matches!(operation, BucketOperation::Read | BucketOperation::Delete) => {
                            return Ok(None);
                        }
                        None => (FailureCause::MissingBucket, "it is gone".to_owned(), false),
                    },
                };
                match pauses.next().filter(|_| may_repeat) {
                    Some(pause) => tokio::time::sleep(pause).await,
                    None => return Err(BucketError::new(cause, operation, &client.location.to_string(), &detail)),
                }
            }
        })
    }

    /// Every object of this format, and whatever else lies among them.
    pub fn list(&self) -> Result<Vec<BucketEntry>, BucketError> {
        check_directory(&self.client.location)?;
        let list = async |store: Arc<dyn ObjectStore>| {
            let mut listing = store.list(Some(&FORMAT_DIRECTORY.into()));
            let mut entries = Vec::new();
            while let Some(found) = within(PATIENCE * 3, listing.try_next()).await? {
                let modified = Timestamp::from_millis(found.last_modified.timestamp_millis().max(0).unsigned_abs());
                entries.push(BucketEntry { key: found.location.into(), size: found.size, modified });
            }
            Ok(entries)
        };
        Ok(self.request(BucketOperation::List, list).wait()?.unwrap_or_default())
    }

    /// The directory of any other format.
    pub fn find_other_format(&self) -> Result<Option<String>, BucketError> {
        let list = async |store: Arc<dyn ObjectStore>| within(PATIENCE * 3, store.list_with_delimiter(None)).await;
        let found = self.request(BucketOperation::List, list).wait()?.map(|found| found.common_prefixes);
        let is_format = |name: &String| name.strip_prefix('v').is_some_and(|number| number.parse::<u8>().is_ok());
        Ok(found.into_iter().flatten().map(String::from).filter(is_format).find(|name| name != FORMAT_DIRECTORY))
    }

    /// It reads no more than one byte beyond the largest sound object.
    pub fn start_read(&self, key: String) -> PendingRequest<Option<Bytes>> {
        self.request(BucketOperation::Read, move |store| {
            let path = Path::from(key.as_str());
            async move {
                let found = within(PATIENCE, store.get(&path)).await?;
                let mut bytes = Vec::new();
                buffer::reserve(&mut bytes, found.meta.size.min(MAX_OBJECT_LEN) as usize);
                let mut body = found.into_stream();
                while bytes.len() as u64 <= MAX_OBJECT_LEN
                    && let Some(piece) = within(PATIENCE, body.try_next()).await?
                {
                    bytes.extend_from_slice(&piece);
                }
                Ok(bytes.into())
            }
        })
    }

    pub fn start_write(&self, key: String, pieces: Vec<Bytes>) -> PendingRequest<Option<()>> {
        let payload = PutPayload::from_iter(pieces);
        let uploaded = self.client.meter.as_ref().map(|meter| meter.uploaded.clone());
        self.request(BucketOperation::Write, move |store| {
            let (path, payload, uploaded) = (Path::from(key.as_str()), payload.clone(), uploaded.clone());
            async move {
                let len = payload.content_length() as u64;
                within(PATIENCE + Duration::from_secs(len / SLOWEST_UPLOAD), store.put(&path, payload)).await?;
                uploaded.inspect(|counter| counter.inc_by(len));
                Ok(())
            }
        })
    }

    pub fn write(&self, name: ObjectName, pieces: Vec<Bytes>) -> Result<(), BucketError> {
        self.start_write(name.to_string(), pieces).wait().map(drop)
    }

    /// One kind after another, so that what a failure leaves behind promises nothing that is gone.
    pub fn delete(&self, names: &[ObjectName], mut progress: impl FnMut(usize)) -> Result<(), BucketError> {
        let rank = |name: &&ObjectName| match name {
            ObjectName::Part(_) => 0,
            ObjectName::Log(_) => 1,
            ObjectName::Record(_) => 2,
        };
        let mut done = 0;
        for kind in 0..3 {
            let keys = Vec::from_iter(names.iter().filter(|name| rank(name) == kind).map(ToString::to_string));
            for keys in keys.chunks(DELETES_PER_REQUEST) {
                self.delete_keys(keys.to_vec())?;
                done += keys.len();
                progress(done);
            }
        }
        Ok(())
    }

    fn delete_keys(&self, keys: Vec<String>) -> Result<(), BucketError> {
        let delete = move |store: Arc<dyn ObjectStore>| {
            let paths = Vec::from_iter(keys.iter().map(|key| Ok(Path::from(key.as_str()))));
            async move {
                let mut answers = store.delete_stream(stream::iter(paths).boxed());
                while let Some(answer) = timeout(PATIENCE * 3, answers.next()).await.or(Err(RequestFailure::Silent))? {
                    match answer {
                        Ok(_) | Err(object_store::Error::NotFound { .. }) => {}
                        Err(error) => return Err(RequestFailure::Store(error)),
                    }
                }
                Ok(())
            }
        };
        self.request(BucketOperation::Delete, delete).wait().map(drop)
    }

    /// Makes each of the four requests once, and leaves nothing behind.
    pub fn try_out(&self) -> Result<(), ArchiveError> {
        if let Some(format) = self.find_other_format()? {
            return Err(ArchiveError::NewerFormat(format));
        }
        let key = format!("check-{:08x}", fastrand::u32(..));
        let contents = Bytes::from_static(b"psync-proxy check wrote this, and it may be deleted.\n");
        self.start_write(key.clone(), vec![contents.clone()]).wait()?;
        let (read, deleted) = (self.start_read(key.clone()).wait(), self.delete_keys(vec![key.clone()]));
        if read? != Some(contents) {
            return Err(ArchiveError::Missing(key));
        }
        Ok(deleted?)
    }
}

fn check_directory(location: &ArchiveLocation) -> Result<(), BucketError> {
    match location {
        ArchiveLocation::Directory(dir) if !dir.is_dir() => {
            let url = location.to_string();
            Err(BucketError::new(FailureCause::MissingBucket, BucketOperation::List, &url, "no such directory"))
        }
        _ => Ok(()),
    }
}

async fn within<T>(time: Duration, work: impl Future<Output = object_store::Result<T>>) -> Result<T, RequestFailure> {
    timeout(time, work).await.or(Err(RequestFailure::Silent))?.map_err(RequestFailure::Store)
}
