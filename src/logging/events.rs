//! The last events of the log, for the page.
//!
//! The admin port has no login, so only listed fields are kept: one that is added to a log line stays off the page.

use std::collections::VecDeque;
use std::fmt::Debug;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::Serialize;
use tracing::field::{Field, Visit};
use tracing::{Event, Subscriber};
use tracing_subscriber::layer::{Context, Layer};

use crate::clock::Timestamp;

const MAX_EVENTS: usize = 100;
/// The most characters that are kept of a text. The longest reason with its next step has about 300.
const MAX_TEXT: usize = 500;
/// An event that comes again within so many seconds is counted, so that a crowd of replicas cannot push out the rest.
const REPEAT_SECONDS: f64 = 60.0;
/// Addresses, figures and reasons. None of them ever holds a key, a value or a secret.
const SHOWN_FIELDS: [&str; 15] = [
    "answer", "bytes", "cause", "detail", "donor", "dropped", "error", "from", "master", "offset", "peer", "reason",
    "replica", "seconds", "sync",
];

#[derive(Clone, Debug, Default, Serialize)]
pub struct LoggedEvent {
    /// When the event last happened. The fields are of that time too.
    timestamp: f64,
    first_timestamp: f64,
    count: u64,
    level: &'static str,
    message: String,
    fields: Vec<(&'static str, String)>,
}

impl LoggedEvent {
    fn field(&self, name: &str) -> Option<&str> {
        self.fields.iter().find(|(known, _)| *known == name).map(|(_, text)| text.as_str())
    }

    fn repeats(&self, earlier: &Self) -> bool {
        self.message == earlier.message
            && ["reason", "sync"].iter().all(|field| self.field(field) == earlier.field(field))
            && self.timestamp - earlier.timestamp < REPEAT_SECONDS
    }
}

impl Visit for LoggedEvent {
    fn record_str(&mut self, field: &Field, text: &str) {
        let shortened = || text.chars().take(MAX_TEXT).collect();
        match field.name() {
            "message" => self.message = shortened(),
            name if SHOWN_FIELDS.contains(&name) => self.fields.push((name, shortened())),
            _ => {}
        }
    }

    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        self.record_str(field, &format!("{value:?}"));
    }
}

#[derive(Clone, Default)]
pub struct RecentEvents(Arc<Mutex<VecDeque<LoggedEvent>>>);

impl RecentEvents {
    pub fn newest_first(&self) -> Vec<LoggedEvent> {
        self.0.lock().iter().cloned().collect()
    }
}

impl<S: Subscriber> Layer<S> for RecentEvents {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        // A panic's message, or a library's, may quote anything.
        let module = event.metadata().target();
        if !module.starts_with("psync_proxy::") || module == "psync_proxy::logging" {
            return;
        }
        let now = Timestamp::now().seconds();
        let level = event.metadata().level().as_str();
        let mut new = LoggedEvent { timestamp: now, first_timestamp: now, count: 1, level, ..Default::default() };
        event.record(&mut new);
        let mut events = self.0.lock();
        if let Some(earlier) = events.iter().position(|old| new.repeats(old)).and_then(|place| events.remove(place)) {
            (new.first_timestamp, new.count) = (earlier.first_timestamp, earlier.count + 1);
        }
        events.push_front(new);
        events.truncate(MAX_EVENTS);
    }
}

#[cfg(test)]
mod tests {
    use tracing::{error, info, warn};
    use tracing_subscriber::prelude::*;

    use super::*;

    fn events_of(log: impl FnOnce()) -> Vec<LoggedEvent> {
        let events = RecentEvents::default();
        tracing::subscriber::with_default(tracing_subscriber::registry().with(events.clone()), log);
        events.newest_first()
    }

    #[test]
    fn a_crowd_is_counted_and_leaves_the_cause_in_sight() {
        let events = events_of(|| {
            warn!(reason = "refused", "no link");
            for replica in 0..1000 {
                info!(replica, reason = "closed", "disconnected");
                info!(replica, "online");
            }
            info!(replica = 7, reason = "timeout", "disconnected");
        });
        let seen = Vec::from_iter(events.iter().map(|event| (event.message.as_str(), event.count)));
        assert_eq!(seen, [("disconnected", 1), ("online", 1000), ("disconnected", 1000), ("no link", 1)]);
        assert_eq!(events[1].field("replica"), Some("999"));
    }

    #[test]
    fn only_listed_fields_of_our_own_events_are_kept_and_only_so_many() {
        let events = events_of(|| {
            (0..2 * MAX_EVENTS).for_each(|number| info!("event {number}"));
            warn!(key = "user:7", reason = "é".repeat(10_000), "last");
            error!(target: "psync_proxy::logging", "a panic");
            error!(target: "hyper::client", "a library");
        });
        assert_eq!((events.len(), events[0].message.as_str()), (MAX_EVENTS, "last"));
        assert_eq!(events[0].fields, [("reason", "é".repeat(MAX_TEXT))]);
    }
}
