//! Bytes that are copied into the kernel once, and can then be sent to many sockets with no further copy.

use std::fs::File;
use std::io::{self, Write};

use bytes::Bytes;
use rustix::fs::{MemfdFlags, memfd_create};

/// A socket refers to these pages until its peer has acknowledged them, so they are never written again or reused.
pub struct SharedPages {
    pub(super) file: File,
    pub(super) len: usize,
}

impl SharedPages {
    pub fn of(pieces: &[Bytes]) -> io::Result<Self> {
        let mut file = File::from(memfd_create("stream", MemfdFlags::CLOEXEC)?);
        pieces.iter().try_for_each(|piece| file.write_all(piece))?;
        Ok(Self { file, len: pieces.iter().map(Bytes::len).sum() })
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncReadExt;
    use tokio::net::{TcpListener, TcpStream};

    use super::*;
    use crate::net::socket::Socket;

    #[tokio::test]
    async fn each_socket_gets_a_beginning_of_the_bytes_even_after_the_pages_are_dropped() {
        // More than a socket takes at once.
        let bytes = Bytes::from_iter((0..4_000_000_u32).flat_map(u32::to_le_bytes));
        let pages = SharedPages::of(&[bytes.slice(..5), bytes.slice(5..)]).unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mut receivers = Vec::new();
        for _ in 0..2 {
            let mut socket = Socket::new(TcpStream::connect(listener.local_addr().unwrap()).await.unwrap()).unwrap();
            let sent = socket.sink().unwrap().try_send(&pages).unwrap();
            receivers.push((listener.accept().await.unwrap().0, sent));
        }
        drop(pages);
        for (mut receiver, sent) in receivers {
            let mut received = Vec::new();
            receiver.read_to_end(&mut received).await.unwrap();
            assert!(sent > 0 && received == bytes[..sent], "{} of {sent} bytes", received.len());
        }
    }
}
