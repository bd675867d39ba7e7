//! A value that tasks share and wait on, with no lock that a caller could hold.
//!
//! A `watch` borrow is a read lock that lives to the end of its statement, which is easy to overlook. `clippy.toml`
//! forbids those borrows everywhere but here.

use futures_util::stream::{self, BoxStream, StreamExt};
use tokio::sync::watch;

#[derive(Debug, Default)]
pub struct Published<T>(watch::Sender<T>);

/// Wakes for every change made since it was created or last woke. So subscribe first, and then read.
pub struct Subscription<T>(watch::Receiver<T>);

impl<T> Published<T> {
    pub fn new(value: T) -> Self {
        Self(watch::Sender::new(value))
    }

    /// `change` runs under the lock, and may touch nothing but the value. Subscribers wake if it returns true.
    pub fn update(&self, change: impl FnOnce(&mut T) -> bool) -> bool {
        self.0.send_if_modified(change)
    }

    pub fn set(&self, value: T) {
        self.0.send_replace(value);
    }

    pub fn subscribe(&self) -> Subscription<T> {
        Subscription(self.0.subscribe())
    }
}

impl<T: Clone> Published<T> {
    #[expect(clippy::disallowed_methods, reason = "the borrow ends with the clone")]
    pub fn get(&self) -> T {
        self.0.borrow().clone()
    }

    /// The first value, from the present one on, that `accept` takes.
    pub async fn wait_until(&self, accept: impl Fn(&T) -> bool) -> T {
        let mut changes = self.subscribe();
        loop {
            let value = self.get();
            if accept(&value) {
                return value;
            }
            changes.changed().await;
        }
    }
}

impl<T: Send + Sync + 'static> Subscription<T> {
    /// One item for each time that `changed` would return. It stays registered between two waits.
    pub fn into_stream(self) -> BoxStream<'static, ()> {
        let next = async |mut this: Self| {
            this.changed().await;
            Some(((), this))
        };
        stream::unfold(self, next).boxed()
    }
}

impl<T> Subscription<T> {
    /// Safe to cancel. Never returns once the value is gone.
    pub async fn changed(&mut self) {
        if self.0.changed().await.is_err() {
            std::future::pending().await
        }
    }
}
