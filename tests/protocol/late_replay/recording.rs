//! A master's snapshot and stream, recorded so that a real replica can be given them later.

use std::io::BufReader;
use std::net::TcpListener;
use std::ops::Range;

use crate::protocol::against_real_servers::raw_replica::RawReplica;
use crate::protocol::against_real_servers::servers::{Binary, Client, Server, loopback, wait_eq, wait_for};

pub struct Recorder {
    link: RawReplica,
    recording: Recording,
}

pub struct Recording {
    id: String,
    /// The snapshot's offset.
    start: u64,
    snapshot: Vec<u8>,
    stream: Vec<u8>,
}

impl Recorder {
    /// The master must sync through its disk, so that it sends the stream without waiting for an ACK.
    pub fn start(master: &Server) -> Self {
        let mut link = RawReplica::connect(master.port());
        let (id, start) = link.full_sync();
        let snapshot = link.snapshot().unwrap();
        Self { link, recording: Recording { id, start, snapshot, stream: Vec::new() } }
    }

    pub fn stop_at(mut self, offset: u64) -> Recording {
        Recording { stream: self.link.stream(offset - self.recording.start), ..self.recording }
    }
}

impl Recording {
    pub fn end(&self) -> u64 {
        self.start + self.stream.len() as u64
    }

    /// Empty for offsets that the snapshot covers.
    pub fn stream(&self, offsets: &Range<u64>) -> &[u8] {
        let index = |offset: u64| offset.saturating_sub(self.start) as usize;
        &self.stream[index(offsets.start)..index(offsets.end)]
    }

    /// Plays the master to a new replica, and returns that once it has run everything.
    pub fn replay(&self, binary: &'static Binary) -> Server {
        let listener = TcpListener::bind(loopback(0)).unwrap();
        listener.set_nonblocking(true).unwrap();
        let replica = Server::replica_with(binary, listener.local_addr().unwrap().port(), &[]);
        let (socket, _) = wait_for("the replica to connect", || listener.accept());
        let mut link = Client { stream: BufReader::new(socket) };
        while link.reply().unwrap().array()[0].text() != "PSYNC" {
            link.send(b"+OK\r\n").unwrap();
        }
        let header = format!("+FULLRESYNC {} {}\r\n${}\r\n", self.id, self.start, self.snapshot.len());
        link.send(&[header.as_bytes(), &self.snapshot].concat()).unwrap();
        replica.wait_link_up();

        // A fast replay may fit between two rounds of the replica's own clean-up. Redis 6.2 refuses this.
        replica.client().call(&["DEBUG", "PAUSE-CRON", "1"]);
        link.send(&self.stream).unwrap();
        wait_eq("the late replica's offset", self.end(), || replica.offset());
        replica
    }
}
