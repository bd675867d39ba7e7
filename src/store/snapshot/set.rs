//! Which snapshot plays which part. Each is in one list only, and its file goes once it is retired and unread.

use std::sync::Arc;

use crate::store::disk::names::FileName;
use crate::store::snapshot::file::Snapshot;
use crate::store::snapshot::retention::Retention;

#[derive(Default)]
pub struct Snapshots {
    current: Option<Arc<Snapshot>>,
    /// What `current` replaced. The manifest names this one until that one, and the stream up to it, are synced.
    predecessor: Option<Arc<Snapshot>>,
    /// Replaced and synced ones, oldest first, for as long as the retention wants them.
    older: Vec<Arc<Snapshot>>,
    pub incoming: Vec<Arc<Snapshot>>,
    retired: Vec<Arc<Snapshot>>,
}

impl Snapshots {
    /// The last of `recovered` is taken into service.
    pub fn new(mut recovered: Vec<Arc<Snapshot>>) -> Self {
        Self { current: recovered.pop(), older: recovered, ..Self::default() }
    }

    /// The one in service.
    pub fn current(&self) -> Option<&Arc<Snapshot>> {
        self.current.as_ref()
    }

    /// The one for the manifest.
    pub fn durable(&self) -> Option<&Arc<Snapshot>> {
        self.predecessor.as_ref().or(self.current.as_ref())
    }

    pub fn older(&self) -> &[Arc<Snapshot>] {
        &self.older
    }

    /// Those that are whole and still of use, oldest first.
    pub fn held(&self) -> impl Iterator<Item = &Arc<Snapshot>> {
        self.older.iter().chain(&self.predecessor).chain(&self.current)
    }

    pub fn all(&self) -> impl Iterator<Item = &Arc<Snapshot>> {
        self.held().chain(&self.incoming).chain(&self.retired)
    }

    pub fn install(&mut self, snapshot: Arc<Snapshot>) {
        self.incoming.retain(|other| other.file() != snapshot.file());
        let replaced = self.current.replace(snapshot);
        match self.predecessor {
            Some(_) => self.retired.extend(replaced),
            None => self.predecessor = replaced,
        }
    }

    /// The current one has reached the disk. True if that changes the manifest.
    pub fn note_synced(&mut self) -> bool {
        let Some(predecessor) = self.predecessor.take() else { return false };
        self.older.push(predecessor);
        true
    }

    /// Retires the older ones that are not wanted. True if that changes the manifest.
    pub fn thin(&mut self, retention: &Retention) -> bool {
        let before = self.older.len();
        let point = |snapshot: &Arc<Snapshot>| (snapshot.taken, snapshot.position.offset);
        while let Some(place) = retention.surplus(&Vec::from_iter(self.older.iter().chain(self.durable()).map(point))) {
            self.retired.push(self.older.remove(place));
        }
        self.older.len() < before
    }

    /// If it was in service, the newest of the others takes its place.
    pub fn retire(&mut self, file: FileName) {
        self.retired.extend(self.older.extract_if(.., |snapshot| snapshot.file() == file));
        self.retired.extend(self.predecessor.take_if(|snapshot| snapshot.file() == file));
        if let Some(current) = self.current.take_if(|snapshot| snapshot.file() == file) {
            self.retired.push(current);
            self.current = self.predecessor.take().or_else(|| self.older.pop());
        }
    }

    pub fn retire_all(&mut self) {
        self.retired.append(&mut self.older);
        self.retired.extend(self.predecessor.take());
        self.retired.extend(self.current.take());
    }

    /// True if it was still arriving.
    pub fn abandon(&mut self, file: FileName) -> bool {
        let Some(place) = self.incoming.iter().position(|snapshot| snapshot.file() == file) else { return false };
        self.retired.push(self.incoming.remove(place));
        true
    }

    /// Hands over the retired ones that nobody reads any more.
    pub fn take_unread(&mut self) -> Vec<Arc<Snapshot>> {
        self.retired.extract_if(.., |snapshot| Arc::strong_count(snapshot) == 1).collect()
    }
}
