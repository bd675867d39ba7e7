//! The least that a hop between one replica and its master can cost: a thread that copies bytes both ways.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;

use rustix::event::{PollFd, PollFlags, poll};

use crate::link::READ_SIZE;
use crate::servers::loopback;

/// Returns the port for the replica. The thread ends with that replica's first connection.
pub fn before(master: u16) -> u16 {
    let listener = TcpListener::bind(loopback(0)).expect("listen");
    let port = listener.local_addr().expect("an address").port();
    thread::spawn(move || {
        let ends = [listener.accept().expect("accept").0, TcpStream::connect(loopback(master)).expect("connect")];
        ends.iter().for_each(|end| end.set_nodelay(true).expect("set TCP_NODELAY"));
        let mut buffer = vec![0; READ_SIZE];
        loop {
            let mut watched = ends.each_ref().map(|end| PollFd::new(end, PollFlags::IN));
            rustix::io::retry_on_intr(|| poll(&mut watched, None)).expect("wait for the sockets");
            for from in (0..2).filter(|&from| !watched[from].revents().is_empty()) {
                let Ok(len @ 1..) = (&ends[from]).read(&mut buffer) else { return };
                if (&ends[1 - from]).write_all(&buffer[..len]).is_err() {
                    return;
                }
            }
        }
    });
    port
}
