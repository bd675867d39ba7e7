//! Waiting for a condition, under a deadline.

use std::fmt::Debug;
use std::thread::sleep;
use std::time::{Duration, Instant};

/// Far longer than anything should take, even on a busy machine. Only a failing test pays it.
pub const DEADLINE: Duration = Duration::from_secs(60);

const POLL: Duration = Duration::from_millis(20);

/// Polls until `attempt` succeeds. At the deadline it panics with the last error.
#[track_caller]
pub fn wait_for<T, E: Debug>(what: &str, mut attempt: impl FnMut() -> Result<T, E>) -> T {
    let start = Instant::now();
    loop {
        match attempt() {
            Ok(value) => return value,
            Err(last) if start.elapsed() > DEADLINE => {
                panic!("gave up waiting for {what}; last seen: {last:?}")
            }
            Err(_) => sleep(POLL),
        }
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()).ok_or(false));
}

#[track_caller]
pub fn wait_eq<T: PartialEq<U> + Debug, U: Debug>(what: &str, wanted: U, mut read: impl FnMut() -> T) {
    wait_for(&format!("{what} to be {wanted:?}"), || {
        let seen = read();
        if seen == wanted { Ok(()) } else { Err(seen) }
    });
}

/// For promises that something does not happen: panics as soon as `condition` is false.
#[track_caller]
pub fn holds_for(what: &str, period: Duration, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while start.elapsed() < period {
        assert!(condition(), "{what}: no longer so after {:?}", start.elapsed());
        sleep(POLL);
    }
}

/// Runs a closure when dropped, so that a failing test still stops the threads that it would wait for.
pub struct OnDrop<F: FnMut()>(pub F);

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        self.0();
    }
}
