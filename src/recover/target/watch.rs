//! Follows a server that is being fed as a replica: shows how far it is, and tells when it has stopped.

use std::ops::Range;
use std::time::{Duration, Instant};

use crate::recover::target::live::master::MasterState;
use crate::terminal::ProgressDisplay;

/// In the order in which a server goes through them.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum SyncStage {
    Waiting,
    Receiving,
    Loading,
    Replaying,
}

pub struct SyncWatch {
    display: ProgressDisplay,
    /// What to show before the sync begins.
    waiting: &'static str,
    /// Only a new furthest point is progress, so a sync that keeps starting over counts as stalled.
    furthest: (SyncStage, u64),
    advanced: Instant,
}

impl SyncWatch {
    pub fn new(waiting: &'static str) -> Self {
        Self { display: ProgressDisplay::new(), waiting, furthest: (SyncStage::Waiting, 0), advanced: Instant::now() }
    }

    /// `replayed` is the server's offset, once it has loaded the snapshot that `tail` follows.
    pub fn observe(&mut self, server: &MasterState, replayed: Option<u64>, tail: Range<u64>) {
        let of_tail = |offset: u64| offset.saturating_sub(tail.start);
        let (stage, step, (done, total)) = match (replayed, server.loading, server.receiving) {
            (Some(reach), ..) => (SyncStage::Replaying, "Replaying later writes", (of_tail(reach), of_tail(tail.end))),
            (_, Some(bytes), _) => (SyncStage::Loading, "Loading the snapshot", bytes),
            (.., Some(bytes)) => (SyncStage::Receiving, "Sending the snapshot", bytes),
            _ => (SyncStage::Waiting, self.waiting, (0, 0)),
        };
        self.display.show(step, done, total);
        // A newer snapshot moves the start of the tail, but not the server's offset.
        let point = (stage, replayed.unwrap_or(done));
        if point > self.furthest {
            self.furthest = point;
            self.advanced = Instant::now();
        }
    }

    /// Restarts the stall clock, for progress that the server does not show, and for a sync that is allowed to start
    /// over.
    pub fn start_over(&mut self) {
        self.furthest = (SyncStage::Waiting, 0);
        self.advanced = Instant::now();
    }

    pub fn is_stalled(&self, patience: Duration) -> bool {
        self.advanced.elapsed() > patience
    }
}
