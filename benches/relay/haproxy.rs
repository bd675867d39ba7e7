//! HAProxy in TCP mode, as the yardstick for the sidecar's port.

use std::fs;
use std::net::{SocketAddr, TcpStream};
use std::process::Command;

use tempfile::TempDir;

use crate::servers::{Port, Process, wait_for};

pub struct HaProxy {
    pub process: Process,
    pub port: Port,
    _dir: TempDir,
}

impl HaProxy {
    /// It listens on the server's own address, and has as many threads as a sidecar has workers.
    pub fn before(server: SocketAddr, max_clients: usize) -> Self {
        let (port, dir) = (Port::reserve(), TempDir::with_prefix("psync-haproxy-").expect("create a directory"));
        let listen = SocketAddr::new(server.ip(), port.number());
        let threads = (std::thread::available_parallelism().map_or(1, usize::from) / 2).clamp(1, 8);
        let config = format!(
            "global\n nbthread {threads}\n maxconn {max_clients}\n\
             listen redis\n mode tcp\n bind {listen}\n server redis {server}\n\
             timeout connect 5s\n timeout client 1h\n timeout server 1h\n"
        );
        let path = dir.path().join("haproxy.cfg");
        fs::write(&path, config).expect("write the config");
        let process = Process::spawn(Command::new("haproxy").arg("-db").arg("-f").arg(path), &dir.path().join("log"));
        wait_for("HAProxy to start", || TcpStream::connect(listen));
        Self { process, port, _dir: dir }
    }
}
