//! Limits how many full syncs run at once. First in, first out, and one that ends wakes only the next.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::SetOnce;

#[derive(Default)]
pub struct Queue(Mutex<Line>);

#[derive(Default)]
struct Line {
    limit: Option<usize>,
    running: usize,
    next_number: u64,
    waiting: BTreeMap<u64, Arc<SetOnce<()>>>,
}

/// A place among those who wait, and later among those who run. Given up on drop.
pub struct Ticket<'a> {
    queue: &'a Queue,
    number: u64,
    admitted: Arc<SetOnce<()>>,
}

impl Queue {
    pub fn join(&self, limit: Option<usize>) -> Ticket<'_> {
        let admitted = Arc::<SetOnce<()>>::default();
        let number = self.change(|line| {
            line.limit = limit;
            line.next_number += 1;
            line.waiting.insert(line.next_number, admitted.clone());
            line.next_number
        });
        Ticket { queue: self, number, admitted }
    }

    /// Full syncs that are already running go on, even beyond a lowered limit.
    pub fn set_limit(&self, limit: Option<usize>) {
        self.change(|line| line.limit = limit);
    }

    /// Makes a change, and admits as many as there then is room for.
    fn change<T>(&self, change: impl FnOnce(&mut Line) -> T) -> T {
        let mut line = self.0.lock();
        let result = change(&mut line);
        let mut admitted = Vec::new();
        while line.limit.is_none_or(|limit| line.running < limit)
            && let Some((_, next)) = line.waiting.pop_first()
        {
            line.running += 1;
            admitted.push(next);
        }
        drop(line);
        for next in admitted {
            let _ = next.set(());
        }
        result
    }
}

impl Ticket<'_> {
    /// Safe to cancel.
    pub async fn admitted(&self) {
        self.admitted.wait().await;
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        self.queue.change(|line| {
            if line.waiting.remove(&self.number).is_none() {
                line.running -= 1;
            }
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn runs(ticket: &Ticket<'_>) -> bool {
        ticket.admitted.initialized()
    }

    #[test]
    fn each_departure_admits_the_oldest_who_still_waits() {
        let queue = Queue::default();
        let [first, second, third, fourth] = [(); 4].map(|()| queue.join(Some(1)));
        assert!(runs(&first) && !runs(&second));
        drop(second);
        assert!(!runs(&third));
        drop(first);
        assert!(runs(&third) && !runs(&fourth));
    }

    #[test]
    fn a_new_limit_admits_more_or_waits_for_those_who_run() {
        let queue = Queue::default();
        let [first, second, third] = [(); 3].map(|()| queue.join(Some(1)));
        queue.set_limit(Some(2));
        assert!(runs(&second) && !runs(&third));
        queue.set_limit(Some(1));
        drop(first);
        assert!(!runs(&third));
        drop(second);
        assert!(runs(&third));
    }
}
