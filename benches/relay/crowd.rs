//! Thousands of replicas that all dial at the same moment. Like real ones, they try again a second after a failure.

use std::io;
use std::time::{Duration, Instant};

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::task::JoinSet;

use crate::link::{Position, introduction};
use crate::servers::{DEADLINE, encode, loopback};

const RETRY: Duration = Duration::from_secs(1);

type Connection = BufReader<TcpStream>;

/// Seconds until the last of them has resumed.
pub fn resume(port: u16, from: &Position, count: usize) -> f64 {
    let request = encode(&["PSYNC", &from.id, &(from.offset + 1).to_string()]);
    run(port, count, request, |answer, connection| async move {
        if answer.starts_with("+CONTINUE") { Ok(connection) } else { Err(io::Error::other(answer)) }
    })
}

/// Seconds until the last of them has its snapshot.
pub fn full_sync(port: u16, count: usize) -> f64 {
    run(port, count, encode(&["PSYNC", "?", "-1"]), |_, mut connection| async move {
        let header = line(&mut connection).await?;
        let len = header.strip_prefix('$').and_then(|len| len.parse().ok()).expect("a snapshot's length");
        connection.read_exact(&mut vec![0; len]).await?;
        Ok(connection)
    })
}

fn run<F>(port: u16, count: usize, request: Vec<u8>, finish: fn(String, Connection) -> F) -> f64
where
    F: Future<Output = io::Result<Connection>> + Send + 'static,
{
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().expect("start a runtime");
    runtime.block_on(async {
        let start = Instant::now();
        let mut replicas = JoinSet::new();
        for _ in 0..count {
            let commands = [vec![encode(&["PING"])], introduction(), vec![request.clone()]].concat();
            replicas.spawn(async move {
                loop {
                    if let Ok((answer, connection)) = converse(port, &commands).await
                        && let Ok(connection) = finish(answer, connection).await
                    {
                        return connection;
                    }
                    tokio::time::sleep(RETRY).await;
                }
            });
        }
        let _connected = tokio::time::timeout(DEADLINE, replicas.join_all()).await.expect("all replicas to be served");
        start.elapsed().as_secs_f64()
    })
}

/// Returns the answer to the last command.
async fn converse(port: u16, commands: &[Vec<u8>]) -> io::Result<(String, Connection)> {
    let mut connection = BufReader::with_capacity(256, TcpStream::connect(loopback(port)).await?);
    let mut answer = String::new();
    for command in commands {
        connection.write_all(command).await?;
        answer = line(&mut connection).await?;
        if answer.starts_with('-') {
            return Err(io::Error::other(answer));
        }
    }
    Ok((answer, connection))
}

/// The next line that is not a keep-alive.
async fn line(connection: &mut Connection) -> io::Result<String> {
    let mut lines = connection.lines();
    loop {
        let line = lines.next_line().await?.ok_or(io::ErrorKind::UnexpectedEof)?;
        if !line.is_empty() {
            return Ok(line);
        }
    }
}
