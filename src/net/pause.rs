//! A timer for pauses of about a millisecond. Tokio's own rounds up to the next one, which would double them.

use std::io;
use std::time::Duration;

use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create, timerfd_settime,
};
use tokio::io::AsyncReadExt;
use tokio::net::unix::pipe::Receiver;

/// A timerfd reads like a pipe, and that is the safe way to put one on the event loop.
pub struct Pause(Receiver);

impl Pause {
    pub fn new() -> io::Result<Self> {
        let timer = timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC)?;
        Receiver::from_owned_fd_unchecked(timer).map(Self)
    }

    pub async fn wait(&mut self, duration: Duration) -> io::Result<()> {
        if duration.is_zero() {
            return Ok(());
        }
        let it_value = Timespec::try_from(duration).map_err(io::Error::other)?;
        timerfd_settime(
            &self.0,
            TimerfdTimerFlags::empty(),
            &Itimerspec { it_interval: Timespec::default(), it_value },
        )?;
        // Setting the timer has cleared any expiry of an earlier wait. The spare room tells Tokio that nothing follows.
        self.0.read(&mut [0; 16]).await.map(drop)
    }
}
