//! Speaks just enough of a master's part to give one replica a snapshot and the stream after it.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use ring::rand::{SystemRandom, generate};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use crate::config::{Address, Credentials, Secret};
use crate::net::{Inbox, Stream, Tls};
use crate::protocol::{Framing, Position, PsyncReply, resp};
use crate::recover::source::Replay;
use crate::recover::target::live::journal::SettingChange;
use crate::store::{Batch, StoredError};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// The most connections at once. The master needs only one.
const MAX_CONNECTIONS: usize = 16;
const BATCHES_AHEAD: usize = 4;

pub struct FeedPort {
    pub listener: TcpListener,
    /// The address at which the master reaches this port.
    pub address: Address,
    pub admission: FeedAdmission,
    /// What the master needs in order to get in.
    pub changes: Vec<SettingChange>,
}

pub enum FeedAdmission {
    Logins(Vec<Credentials>),
    /// Admits a peer by its IP address, for a master that has no password to give, and cannot be given one.
    From(Option<IpAddr>),
}

/// What every connection works with.
pub struct FeedOffer {
    pub replay: Replay,
    admission: FeedAdmission,
    tls: Tls,
    /// How many full syncs have begun, each of which makes the peer drop its data.
    pub syncs: AtomicU32,
}

impl FeedOffer {
    pub fn new(replay: Replay, admission: FeedAdmission, tls: Tls) -> Self {
        Self { replay, admission, tls, syncs: AtomicU32::new(0) }
    }
}

pub fn one_time_login() -> io::Result<Credentials> {
    let random = generate::<[u8; 16]>(&SystemRandom::new()).map_err(|_| io::Error::other("no randomness"))?;
    Ok(Credentials { username: None, password: Secret::new(format!("{:032x}", u128::from_le_bytes(random.expose()))) })
}

/// Connections end when this is dropped. Returns only if the data cannot be read.
pub async fn serve(listener: TcpListener, offer: Arc<FeedOffer>) -> StoredError {
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            accepted = listener.accept(), if connections.len() < MAX_CONNECTIONS => match accepted {
                Ok((socket, peer)) => drop(connections.spawn(connection(socket, peer.ip(), offer.clone()))),
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            },
            Some(ended) = connections.join_next() => if let Ok(Err(FeedEnding::Unreadable(error))) = ended {
                return error;
            },
        }
    }
}

enum FeedEnding {
    Closed,
    Unreadable(StoredError),
}

impl From<io::Error> for FeedEnding {
    fn from(_: io::Error) -> Self {
        Self::Closed
    }
}

impl From<StoredError> for FeedEnding {
    fn from(error: StoredError) -> Self {
        Self::Unreadable(error)
    }
}

async fn connection(socket: TcpStream, peer: IpAddr, offer: Arc<FeedOffer>) -> Result<(), FeedEnding> {
    let stream = tokio::time::timeout(HANDSHAKE_TIMEOUT, handshake(socket, peer, &offer)).await;
    let (mut reader, mut writer) = tokio::io::split(stream.map_err(|_| FeedEnding::Closed)??);
    offer.syncs.fetch_add(1, SeqCst);
    let (sender, mut pieces) = mpsc::channel(BATCHES_AHEAD);
    let reading = tokio::task::spawn_blocking(move || read(&offer.replay, &sender));
    let send = async {
        while let Some(piece) = pieces.recv().await {
            writer.write_all(&piece).await?;
        }
        writer.flush().await?;
        reading.await.map_err(|_| FeedEnding::Closed)?
    };
    let discard_acks = async {
        while reader.read(&mut [0; 1024]).await? > 0 {}
        Err::<(), _>(FeedEnding::Closed)
    };
    tokio::try_join!(send, discard_acks).map(drop)
}

/// Returns once an admitted peer has asked for the data. It gets a full sync, whatever it has already.
async fn handshake(socket: TcpStream, peer: IpAddr, offer: &FeedOffer) -> io::Result<Stream> {
    let mut stream = Stream::accept(socket, &offer.tls).await?;
    let mut inbox = Inbox::default();
    let mut admitted =
        matches!(offer.admission, FeedAdmission::From(Some(master)) if master.to_canonical() == peer.to_canonical());
    loop {
        let Some((request, len)) = resp::parse_request(inbox.data()).map_err(io::Error::other)? else {
            inbox.fill(&mut stream, 4096).await?;
            continue;
        };
        inbox.skip(len);
        let Some((name, arguments)) = request.split_first() else { continue };
        let reply = match &name.to_ascii_uppercase()[..] {
            b"AUTH" if offer.admission.admits(arguments) => {
                admitted = true;
                "+OK"
            }
            b"AUTH" => "-WRONGPASS invalid username-password pair or user is disabled.",
            _ if !admitted => "-NOAUTH Authentication required.",
            b"PING" => "+PONG",
            b"REPLCONF" => "+OK",
            b"PSYNC" => return Ok(stream),
            _ => "-ERR this port serves one restore, and nothing else",
        };
        stream.write_all(format!("{reply}\r\n").as_bytes()).await?;
        stream.flush().await?;
    }
}

impl FeedAdmission {
    fn admits(&self, arguments: &[Vec<u8>]) -> bool {
        let (Self::Logins(logins), [user @ .., password]) = (self, arguments) else { return false };
        let user = user.first().map_or(&b"default"[..], Vec::as_slice);
        let password = Secret::new(String::from_utf8_lossy(password).into_owned());
        let name = |login: &Credentials| login.username.as_deref().unwrap_or("default").as_bytes() == user;
        logins.iter().any(|login| name(login) && login.password == password)
    }
}

/// Sends what is to go over the wire. Blocks.
fn read(replay: &Replay, sender: &mpsc::Sender<Vec<u8>>) -> Result<(), FeedEnding> {
    let send = |bytes: Vec<u8>| sender.blocking_send(bytes).map_err(|_| FeedEnding::Closed);
    let reply = PsyncReply::Full(Position { offset: replay.tail().start, ..replay.point() });
    send([reply.encode(), Framing::Length(replay.snapshot_len).header()].concat())?;
    let send_batch = |batch: &mut Batch| send(batch.bytes().to_vec());
    replay.read_snapshot(send_batch)?;
    replay.read_tail(send_batch)
}
