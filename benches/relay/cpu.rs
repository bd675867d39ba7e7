//! The CPU time of another process, from the kernel.
//!
//! `schedstat` is exact to the nanosecond, but leaves with its thread. `stat` keeps the time of
//! threads that have exited, but in ticks. Each is a lower bound, so the larger one is taken.

use std::collections::HashMap;
use std::fs;
use std::path::Path;

use crate::servers::Process;

pub struct CpuClock {
    pid: u32,
    nanos_by_thread: HashMap<String, u64>,
    ticks: u64,
}

impl CpuClock {
    pub fn start(process: &Process) -> Self {
        Self::read(process.pid())
    }

    pub fn from_birth(process: &Process) -> Self {
        Self { pid: process.pid(), nanos_by_thread: HashMap::new(), ticks: 0 }
    }

    /// User and system seconds since the start.
    pub fn seconds(&self) -> f64 {
        let now = Self::read(self.pid);
        let since = |(thread, nanos): (&String, &u64)| {
            nanos.saturating_sub(self.nanos_by_thread.get(thread).copied().unwrap_or(0))
        };
        let of_living_threads = now.nanos_by_thread.iter().map(since).sum::<u64>() as f64 / 1e9;
        // User and system time are rounded apart, so their sum may gain two ticks.
        let ticks = (now.ticks - self.ticks).saturating_sub(2);
        of_living_threads.max(ticks as f64 / rustix::param::clock_ticks_per_second() as f64)
    }

    fn read(pid: u32) -> Self {
        let threads = fs::read_dir(format!("/proc/{pid}/task")).expect("list the threads");
        let nanos_by_thread: HashMap<_, _> = threads
            .flatten()
            .filter_map(|thread| Some((thread.file_name().into_string().ok()?, nanos_on_cpu(&thread.path())?)))
            .collect();
        assert!(!nanos_by_thread.is_empty(), "this kernel has no schedstat");

        let stat = fs::read_to_string(format!("/proc/{pid}/stat")).expect("read stat");
        let (_, after_name) = stat.rsplit_once(')').expect("a name in stat");
        let user_and_system = after_name.split_whitespace().skip(11).take(2);
        let ticks = user_and_system.map(|field| field.parse::<u64>().expect("ticks")).sum();
        Self { pid, nanos_by_thread, ticks }
    }
}

/// The CPU time of one thread of this process.
pub fn thread_seconds(id: i32) -> f64 {
    nanos_on_cpu(Path::new(&format!("/proc/self/task/{id}"))).expect("the thread's CPU time") as f64 / 1e9
}

fn nanos_on_cpu(thread: &Path) -> Option<u64> {
    fs::read_to_string(thread.join("schedstat")).ok()?.split(' ').next()?.parse().ok()
}
