//! The network in front of a bucket. It reads HTTP, so that it can count requests and fail them one by one.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::thread;
use std::time::Duration;

use socket2::SockRef;

use super::super::servers::{Port, loopback, wait_until};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BucketFault {
    /// Each request waits this long before the server sees it.
    Slow(Duration),
    /// Requests are accepted and never read or answered. When the fault ends, they go on, however late.
    Hung,
    /// Connections are refused.
    Absent,
    /// The signature is damaged on the way, so that the server itself answers 403.
    RefusesLogin,
    /// The server carries out each write or deletion, and the caller sees only the connection close. Reads work.
    LosesReplies,
}

/// What has passed through to the server, by the classes in which providers charge.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    /// `PUT`, and the `POST`s that begin and end an upload in parts.
    pub writes: u64,
    pub lists: u64,
    /// `GET` and `HEAD` of an object.
    pub reads: u64,
    pub deletes: u64,
    /// The bodies of requests.
    pub bytes_up: u64,
    /// Whole replies.
    pub bytes_down: u64,
}

impl Traffic {
    pub fn requests(&self) -> u64 {
        self.writes + self.lists + self.reads + self.deletes
    }
}

#[derive(Debug)]
pub struct Front {
    shared: Arc<Shared>,
    listener: TcpListener,
    port: Port,
}

#[derive(Debug, Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Debug, Default)]
struct State {
    fault: Option<BucketFault>,
    /// Requests that have met the present fault.
    hits: u64,
    traffic: Traffic,
    /// The first line of each request that `traffic` counts.
    requests: Vec<String>,
    ended: bool,
}

impl Front {
    pub fn start(target: u16) -> Self {
        let port = Port::reserve();
        let listener = TcpListener::bind(loopback(port.number())).expect("listen");
        let front = Self { shared: Arc::default(), listener, port };
        let (shared, listener) = (Arc::clone(&front.shared), front.listener.try_clone().expect("share the listener"));
        thread::spawn(move || {
            while !shared.wait_out(BucketFault::Absent).ended {
                if let Ok((caller, _)) = listener.accept() {
                    let shared = Arc::clone(&shared);
                    thread::spawn(move || shared.serve(&caller, target));
                }
            }
        });
        front
    }

    pub fn port(&self) -> u16 {
        self.port.number()
    }

    /// Replaces any other fault, and lasts until [`Self::mend`].
    pub fn fail(&self, fault: BucketFault) {
        self.set(Some(fault));
    }

    pub fn mend(&self) {
        self.set(None);
    }

    /// Waits until a request has met the present fault. None ever meets [`BucketFault::Absent`].
    #[track_caller]
    pub fn wait_hit(&self) {
        wait_until("a request to meet the fault", || self.shared.lock().hits > 0);
    }

    /// Since the start, or since [`Self::reset_traffic`].
    pub fn traffic(&self) -> Traffic {
        self.shared.lock().traffic
    }

    /// The same requests, each as its method and path.
    pub fn requests(&self) -> Vec<String> {
        self.shared.lock().requests.clone()
    }

    pub fn reset_traffic(&self) {
        let mut state = self.shared.lock();
        (state.traffic, state.requests) = Default::default();
    }

    fn set(&self, fault: Option<BucketFault>) {
        let mut state = self.shared.lock();
        // A listener that has been shut down keeps its port, refuses connections, and can listen again.
        // After a second shutdown, though, every connection that it accepts would be shut down too.
        if fault != Some(BucketFault::Absent) {
            SockRef::from(&self.listener).listen(1024).expect("listen again");
        } else if state.fault != fault {
            let _ = SockRef::from(&self.listener).shutdown(Shutdown::Both);
        }
        (state.fault, state.hits) = (fault, 0);
        self.shared.changed.notify_all();
    }
}

impl Drop for Front {
    fn drop(&mut self) {
        self.shared.lock().ended = true;
        self.fail(BucketFault::Absent);
    }
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("no thread of the front panics")
    }

    fn wait_out(&self, fault: BucketFault) -> MutexGuard<'_, State> {
        let lasts = |state: &mut State| state.fault == Some(fault) && !state.ended;
        self.changed.wait_while(self.lock(), lasts).expect("no thread of the front panics")
    }

    /// Serves one request. The server is told to close after it, so its reply needs no parsing.
    fn serve(&self, mut caller: &TcpStream, target: u16) -> io::Result<()> {
        let mut reader = BufReader::with_capacity(256 * 1024, caller);
        let mut head = Head::read(&mut reader)?;
        let fault = {
            let mut state = self.lock();
            let fault = state.fault.filter(|&fault| fault != BucketFault::LosesReplies || head.changes_the_bucket());
            state.hits += u64::from(fault.is_some() && fault != Some(BucketFault::LosesReplies));
            fault
        };
        match fault {
            Some(BucketFault::Slow(delay)) => thread::sleep(delay),
            Some(BucketFault::Hung) => drop(self.wait_out(BucketFault::Hung)),
            Some(BucketFault::Absent) => return Ok(()),
            Some(BucketFault::RefusesLogin) => head.damage_signature(),
            Some(BucketFault::LosesReplies) | None => {}
        }

        let mut server = TcpStream::connect(loopback(target))?;
        server.set_nodelay(true)?;
        caller.set_nodelay(true)?;
        head.count_in(&mut self.lock());
        server.write_all(format!("{}\r\nconnection: close\r\n\r\n", head.lines.join("\r\n")).as_bytes())?;
        let mut body = reader.take(head.body_length());
        // A server that refuses a request may close before it has read the body, and its reply is still wanted.
        match io::copy(&mut body, &mut server) {
            Ok(_) if body.limit() > 0 => return Ok(()),
            Ok(_) => {}
            Err(_) => drop(io::copy(&mut body, &mut io::sink())?),
        }
        if fault == Some(BucketFault::LosesReplies) {
            io::copy(&mut server, &mut io::sink())?;
            self.lock().hits += 1;
            return Ok(());
        }
        let mut buffer = vec![0; 256 * 1024];
        while let count @ 1.. = server.read(&mut buffer)? {
            self.lock().traffic.bytes_down += count as u64;
            caller.write_all(&buffer[..count])?;
        }
        Ok(())
    }
}

/// The request line and the headers.
struct Head {
    lines: Vec<String>,
}

impl Head {
    fn read(reader: &mut impl BufRead) -> io::Result<Self> {
        let mut lines = Vec::new();
        for line in reader.lines() {
            match line? {
                line if !line.is_empty() => lines.push(line),
                _ if lines.is_empty() => break,
                _ => return Ok(Self { lines }),
            }
        }
        Err(io::ErrorKind::UnexpectedEof.into())
    }

    fn method_and_path(&self) -> (&str, &str) {
        let mut words = self.lines[0].split(' ');
        (words.next().unwrap_or_default(), words.next().unwrap_or_default())
    }

    fn changes_the_bucket(&self) -> bool {
        !matches!(self.method_and_path().0, "GET" | "HEAD")
    }

    fn body_length(&self) -> u64 {
        let headers = self.lines.iter().filter_map(|line| line.split_once(':'));
        let mut lengths = headers.filter(|(name, _)| name.eq_ignore_ascii_case("content-length"));
        lengths.next().and_then(|(_, value)| value.trim().parse().ok()).unwrap_or(0)
    }

    fn damage_signature(&mut self) {
        for line in &mut self.lines {
            if let Some((before, _)) = line.split_once("Signature=") {
                *line = format!("{before}Signature={}", "0".repeat(64));
            }
        }
    }

    fn count_in(&self, state: &mut State) {
        let (method, path) = self.method_and_path();
        let (query, traffic) = (path.split_once('?').unwrap_or_default().1, &mut state.traffic);
        *match method {
            "GET" if query.contains("list-type=") => &mut traffic.lists,
            "GET" | "HEAD" => &mut traffic.reads,
            "DELETE" => &mut traffic.deletes,
            "POST" if query.starts_with("delete") => &mut traffic.deletes,
            _ => &mut traffic.writes,
        } += 1;
        traffic.bytes_up += self.body_length();
        state.requests.push(format!("{method} {path}"));
    }
}
