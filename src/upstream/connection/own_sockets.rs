//! The proxy's own ends of its replication connections, by which they are told from others in `CLIENT LIST`.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::Mutex;

#[derive(Default)]
pub struct OwnSockets(Arc<Mutex<HashSet<SocketAddr>>>);

/// An entry in `OwnSockets`, which is removed on drop.
pub struct OwnSocket(Arc<Mutex<HashSet<SocketAddr>>>, SocketAddr);

impl OwnSockets {
    pub fn add(&self, address: SocketAddr) -> OwnSocket {
        self.0.lock().insert(canonical(address));
        OwnSocket(self.0.clone(), canonical(address))
    }

    pub fn contains(&self, address: SocketAddr) -> bool {
        self.0.lock().contains(&canonical(address))
    }
}

impl Drop for OwnSocket {
    fn drop(&mut self) {
        self.0.lock().remove(&self.1);
    }
}

fn canonical(address: SocketAddr) -> SocketAddr {
    SocketAddr::new(address.ip().to_canonical(), address.port())
}
