//! What other tasks ask of the one that serves the links, and hand to it.

use std::sync::Arc;

use parking_lot::Mutex;

use super::link::Link;
use crate::sync::{Published, Subscription};

#[derive(Clone, Copy, Debug, Default)]
pub struct Requested {
    /// How many replicas need the sidecar to follow Redis before it can feed them.
    pub streams: usize,
    /// How many replicas are being moved. A link of the sidecar's own stands in for each while it reconnects.
    pub stand_ins: usize,
}

#[derive(Default)]
pub struct LinkRequests {
    requested: Arc<Published<Requested>>,
    arrivals: Mutex<Vec<Link>>,
    /// How many links of the sidecar's own are open.
    pub(super) own_links: Published<usize>,
}

/// A request for links, which is withdrawn on drop.
pub struct LinkRequest {
    requested: Arc<Published<Requested>>,
    part: Requested,
}

impl LinkRequests {
    pub fn stream(&self) -> LinkRequest {
        self.add(Requested { streams: 1, stand_ins: 0 })
    }

    pub fn stand_ins(&self, count: usize) -> LinkRequest {
        self.add(Requested { streams: 0, stand_ins: count })
    }

    pub async fn until_stand_ins_are_open(&self) {
        self.own_links.wait_until(|&open| open >= self.requested().stand_ins).await;
    }

    fn add(&self, part: Requested) -> LinkRequest {
        self.requested.update(|all| {
            all.streams += part.streams;
            all.stand_ins += part.stand_ins;
            true
        });
        LinkRequest { requested: self.requested.clone(), part }
    }

    pub(super) fn requested(&self) -> Requested {
        self.requested.get()
    }

    /// Wakes for each request, and for each link that is handed in.
    pub fn changes(&self) -> Subscription<Requested> {
        self.requested.subscribe()
    }

    /// Hands over a link that a replica's own task has opened.
    pub fn hand_in(&self, link: Link) {
        self.arrivals.lock().push(link);
        self.requested.update(|_| true);
    }

    pub(super) fn take_arrivals(&self) -> Vec<Link> {
        std::mem::take(&mut self.arrivals.lock())
    }
}

impl Drop for LinkRequest {
    fn drop(&mut self) {
        self.requested.update(|all| {
            all.streams -= self.part.streams;
            all.stand_ins -= self.part.stand_ins;
            true
        });
    }
}
