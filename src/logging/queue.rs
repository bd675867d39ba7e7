//! Log lines on their way to the one thread that writes them. A line that finds no room is dropped and counted.

use std::io::{self, ErrorKind, Write};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use prometheus::IntCounter;

/// Room for about 6,000 lines, so that a thousand replicas can reconnect while the reader pauses. The writing thread
/// may hold as much again.
const MAX_BYTES: usize = 1 << 20;
/// How often a full pipe is tried again, if our parent made it non-blocking.
const RETRY: Duration = Duration::from_millis(10);

pub struct LogQueue {
    state: Mutex<Unwritten>,
    filled: Condvar,
    written: Condvar,
    pub dropped: IntCounter,
}

#[derive(Default)]
struct Unwritten {
    lines: Vec<Vec<u8>>,
    bytes: usize,
    is_writing: bool,
}

impl LogQueue {
    pub fn new(dropped: IntCounter) -> Self {
        Self { state: Mutex::default(), filled: Condvar::new(), written: Condvar::new(), dropped }
    }

    fn push(&self, line: &[u8]) {
        let mut state = self.state.lock();
        if state.bytes >= MAX_BYTES {
            return self.dropped.inc();
        }
        state.bytes += line.len();
        state.lines.push(line.to_vec());
        self.filled.notify_one();
    }

    /// Never returns. `report_loss` logs how many lines were lost, once `out` takes lines again.
    pub fn write_to(&self, mut out: impl Write, report_loss: impl Fn(u64)) {
        let mut reported = 0;
        let mut out_works = true;
        loop {
            let lost = if out_works { self.dropped.get() - reported } else { 0 };
            let lines = self.take(lost == 0);
            // The queue has room again, and the report lands right after the last line before the gap.
            if lost > 0 {
                report_loss(lost);
                reported += lost;
            }
            // Write each line in one call, so that lines stay whole in a pipe that others write to.
            for line in lines {
                out_works = write_whole(&mut out, &line).is_ok();
                self.dropped.inc_by((!out_works).into());
            }
        }
    }

    fn take(&self, wait: bool) -> Vec<Vec<u8>> {
        let mut state = self.state.lock();
        while wait && state.lines.is_empty() {
            state.is_writing = false;
            self.written.notify_all();
            self.filled.wait(&mut state);
        }
        std::mem::replace(&mut *state, Unwritten { is_writing: true, ..Unwritten::default() }).lines
    }

    pub fn wait_until_written(&self, timeout: Duration) {
        self.written.wait_while_for(
            &mut self.state.lock(),
            |state| state.is_writing || !state.lines.is_empty(),
            timeout,
        );
    }
}

/// The formatter writes each line in one call.
impl Write for &LogQueue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.push(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn write_whole(out: &mut impl Write, mut line: &[u8]) -> io::Result<()> {
    while !line.is_empty() {
        match out.write(line) {
            Ok(0) => return Err(ErrorKind::WriteZero.into()),
            Ok(count) => line = &line[count..],
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
                std::thread::sleep(RETRY);
            }
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader};
    use std::os::unix::net::UnixStream;
    use std::sync::Arc;

    use super::*;

    fn start(out: impl Write + Send + 'static) -> Arc<LogQueue> {
        let queue = Arc::new(LogQueue::new(IntCounter::new("dropped", "help").unwrap()));
        let writer = queue.clone();
        std::thread::spawn(move || writer.write_to(out, |lines| writer.push(format!("lost {lines}\n").as_bytes())));
        queue
    }

    #[test]
    fn every_line_is_written_whole_or_reported_lost() {
        const LINES: u64 = 5000;
        for nonblocking in [false, true] {
            let (out, reader) = UnixStream::pair().unwrap();
            out.set_nonblocking(nonblocking).unwrap();
            reader.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
            let queue = start(out);
            let text = "x".repeat(1000);
            (0..LINES).for_each(|_| queue.push(format!("{text}\n").as_bytes()));
            assert!(queue.dropped.get() > 0);

            let mut lines = BufReader::new(reader).lines().map(Result::unwrap);
            let mut accounted = 0;
            while accounted < LINES {
                let line = lines.next().unwrap();
                accounted += if line == text { 1 } else { line.strip_prefix("lost ").unwrap().parse().unwrap() };
            }
            assert_eq!(accounted, LINES);
        }
    }

    #[test]
    fn a_closed_reader_costs_the_lines_and_causes_no_reports() {
        let (out, _) = UnixStream::pair().unwrap();
        let queue = start(out);
        (0..3).for_each(|_| queue.push(b"line\n"));
        queue.wait_until_written(Duration::from_secs(60));
        assert_eq!(queue.dropped.get(), 3);
    }
}
