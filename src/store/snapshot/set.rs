//! The store's snapshots, by their role. Each is in one list only. Its file is removed once it is retired and nobody
//! reads it.

use std::sync::Arc;

use crate::store::disk::names::FileName;
use crate::store::snapshot::file::Snapshot;
use crate::store::snapshot::retention::Retention;

#[derive(Default)]
pub struct Snapshots {
    current: Option<Arc<Snapshot>>,
    /// The snapshot that `current` replaced. The manifest names it until `current`, and the stream up to `current`, are
    /// synced.
    predecessor: Option<Arc<Snapshot>>,
    /// Synced snapshots that have been replaced, oldest first. They stay for as long as `Retention` wants them.
    older: Vec<Arc<Snapshot>>,
    pub incoming: Vec<Arc<Snapshot>>,
    retired: Vec<Arc<Snapshot>>,
}

impl Snapshots {
    /// The last of `recovered` is taken into service.
    pub fn new(mut recovered: Vec<Arc<Snapshot>>) -> Self {
        Self { current: recovered.pop(), older: recovered, ..Self::default() }
    }

    /// The snapshot in service.
    pub fn current(&self) -> Option<&Arc<Snapshot>> {
        self.current.as_ref()
    }

    /// The snapshot that the manifest should name.
    pub fn durable(&self) -> Option<&Arc<Snapshot>> {
        self.predecessor.as_ref().or(self.current.as_ref())
    }

    pub fn older(&self) -> &[Arc<Snapshot>] {
        &self.older
    }

    /// The snapshots that are complete and still of use, oldest first.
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

    /// Notes that the current snapshot has reached the disk. Returns true if that changes the manifest.
    pub fn note_synced(&mut self) -> bool {
        let Some(predecessor) = self.predecessor.take() else { return false };
        self.older.push(predecessor);
        true
    }

    /// Retires the older snapshots that `retention` does not want. Returns true if that changes the manifest.
    pub fn thin(&mut self, retention: &Retention) -> bool {
        let before = self.older.len();
        let point = |snapshot: &Arc<Snapshot>| (snapshot.taken, snapshot.position.offset);
        while let Some(place) = retention.surplus(&Vec::from_iter(self.older.iter().chain(self.durable()).map(point))) {
            self.retired.push(self.older.remove(place));
        }
        self.older.len() < before
    }

    /// Retires a snapshot. If it was in service, the newest of the others takes its place.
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

    /// Retires a snapshot that is still arriving. Returns false if `file` is not such a snapshot.
    pub fn abandon(&mut self, file: FileName) -> bool {
        let Some(place) = self.incoming.iter().position(|snapshot| snapshot.file() == file) else { return false };
        self.retired.push(self.incoming.remove(place));
        true
    }

    /// Hands over the retired snapshots that nobody reads any more.
    pub fn take_unread(&mut self) -> Vec<Arc<Snapshot>> {
        self.retired.extract_if(.., |snapshot| Arc::strong_count(snapshot) == 1).collect()
    }
}
