//! A connection to a master, donor or Sentinel: its login and ordinary commands.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::time::timeout;

use super::own_sockets::OwnSocket;
use crate::config::{Address, Credentials};
use crate::net::{self, Inbox, Stream, Tls};
use crate::protocol::resp::{self, Parsed};
use crate::protocol::{BufferLimit, Info, Reply};
use crate::proxy::Proxy;

/// A host that drops packets must not hold up the next attempt for the whole of `upstream.timeout`.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// The first size of the reply buffer, which doubles for a longer reply. It is small because node mode keeps a client
/// for each replica.
const FIRST_REPLY_BUFFER: usize = 512;

#[derive(Debug, thiserror::Error)]
pub enum ClientError {
    #[error("cannot resolve the name: {0}; check the address")]
    Resolve(io::Error),
    #[error("cannot connect: {0}; check the address, and that the server is running")]
    Connect(io::Error),
    #[error("TLS failed: {0}; check the certificates and upstream.tls")]
    Tls(io::Error),
    #[error("the server closed the connection")]
    Closed,
    #[error("the connection failed: {0}")]
    Io(io::Error),
    #[error("no answer within {}", humantime::format_duration(*.0))]
    Timeout(Duration),
    #[error("the server refused the login ({0}); check the username and password, such as upstream.password")]
    Login(String),
    #[error("the server asks for a password; set one, such as upstream.password")]
    PasswordNeeded,
    #[error("the server answered: {0}")]
    Refused(String),
    #[error(
        "the server does not let this user replicate ({0}); grant it +psync +replconf, or set upstream.psync_command"
    )]
    Forbidden(String),
    #[error("the answer is not what a Redis server would say ({0}); check the address and upstream.tls")]
    Unexpected(String),
}

impl From<io::Error> for ClientError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::UnexpectedEof => Self::Closed,
            io::ErrorKind::InvalidData => Self::Tls(error),
            _ => Self::Io(error),
        }
    }
}

impl ClientError {
    pub(super) fn refusal(text: String) -> Self {
        if text.starts_with("NOAUTH") { Self::PasswordNeeded } else { Self::Refused(text) }
    }

    pub fn is_missing_permission(&self) -> bool {
        matches!(self, Self::Refused(text) if text.starts_with("NOPERM") || text.starts_with("ERR unknown command"))
    }

    /// Whether the server refused the request, and so did no work for it.
    pub fn is_refusal(&self) -> bool {
        matches!(self, Self::Refused(_) | Self::Forbidden(_) | Self::PasswordNeeded)
    }

    pub(super) fn in_handshake(self) -> Self {
        match self {
            // Redis echoes an unknown command with its arguments, and the name of a renamed `PSYNC` may be a secret.
            Self::Refused(text) if self.is_missing_permission() => {
                Self::Forbidden(if text.starts_with("NOPERM") { text } else { "unknown command".into() })
            }
            other => other,
        }
    }
}

pub struct Client {
    pub stream: Stream,
    pub inbox: Inbox,
    pub peer: SocketAddr,
    pub timeout: Duration,
    /// True if this is the main link, and it has asked for compression.
    pub(super) expects_compression: bool,
    /// Lists this connection among the proxy's own, from the moment that it asks for the stream.
    pub(super) registered: Option<OwnSocket>,
    /// True once the server has shown itself as a Cluster node with no slots or no peers.
    pub(super) has_seen_new_node: bool,
}

pub async fn resolve(address: &Address) -> Result<Vec<SocketAddr>, ClientError> {
    let records = timeout(CONNECT_TIMEOUT, net::resolve(address)).await;
    records.unwrap_or_else(|elapsed| Err(elapsed.into())).map_err(ClientError::Resolve)
}

/// Runs `attempt` on each DNS record of `address`, beginning with `preferred`, until a server answers.
pub async fn try_records<T, F: Future<Output = Result<T, ClientError>>>(
    address: &Address,
    preferred: Option<SocketAddr>,
    attempt: impl Fn(SocketAddr) -> F,
) -> Result<T, ClientError> {
    let mut records = resolve(address).await?;
    records.sort_by_key(|&record| Some(record) != preferred);
    let mut failure = ClientError::Resolve(io::ErrorKind::NotFound.into());
    for record in records {
        match attempt(record).await {
            Ok(found) => return Ok(found),
            // A refusal is the server's own answer, and another record may well lead to another server.
            Err(error) if error.is_refusal() || matches!(error, ClientError::Login(_)) => return Err(error),
            // Prefer any other error to a failed connect, which says the least about what is wrong.
            Err(error) if matches!(failure, ClientError::Resolve(_) | ClientError::Connect(_)) => failure = error,
            Err(_) => {}
        }
    }
    Err(failure)
}

impl Client {
    /// Tries each record of the name in turn, and logs in.
    pub async fn connect(
        address: &Address,
        tls: &Tls,
        login: Option<&Credentials>,
        timeout: Duration,
    ) -> Result<Self, ClientError> {
        try_records(address, None, |peer| Self::connect_to(peer, &address.host, tls, login, timeout)).await
    }

    /// Connects to the sidecar's Redis in node mode, with the sidecar's own login.
    pub async fn connect_to_local_redis(proxy: &Proxy) -> Result<Self, ClientError> {
        let settings = proxy.settings();
        let upstream = &settings.config.upstream;
        Self::connect(&settings.config.local_redis(), &settings.tls, upstream.credentials.as_ref(), upstream.timeout)
            .await
    }

    pub async fn connect_to(
        peer: SocketAddr,
        host: &str,
        tls: &Tls,
        login: Option<&Credentials>,
        patience: Duration,
    ) -> Result<Self, ClientError> {
        let mut client = Self::over(Stream::connect(peer, host, tls), peer, patience).await?;
        if let Some(login) = login {
            client.log_in(login).await?;
        }
        Ok(client)
    }

    /// Makes a client of the stream that `dial` opens, for a caller that dials in a way of its own.
    pub async fn over(
        dial: impl Future<Output = io::Result<Stream>>,
        peer: SocketAddr,
        patience: Duration,
    ) -> Result<Self, ClientError> {
        let connected = timeout(patience.min(CONNECT_TIMEOUT), dial).await;
        let stream = connected.unwrap_or_else(|elapsed| Err(elapsed.into())).map_err(|error| match error.kind() {
            io::ErrorKind::InvalidData | io::ErrorKind::UnexpectedEof => ClientError::Tls(error),
            _ => ClientError::Connect(error),
        })?;
        Ok(Self {
            stream,
            inbox: Inbox::default(),
            peer,
            timeout: patience,
            expects_compression: false,
            registered: None,
            has_seen_new_node: false,
        })
    }

    async fn log_in(&mut self, Credentials { username, password }: &Credentials) -> Result<(), ClientError> {
        let words: Vec<_> = ["AUTH"].into_iter().chain(username.as_deref()).chain([password.expose()]).collect();
        match self.call(&words).await {
            // Keep only the error's opening words, since a server that does not know AUTH echoes the password.
            Err(ClientError::Refused(text)) => {
                Err(ClientError::Login(text.split(['\'', '`']).next().unwrap_or_default().trim().into()))
            }
            Err(ClientError::Unexpected(_)) => Err(ClientError::Unexpected("to AUTH".into())),
            other => other.map(drop),
        }
    }

    pub fn local_addr(&mut self) -> io::Result<SocketAddr> {
        self.stream.socket().local_addr()
    }

    pub async fn send(&mut self, bytes: &[u8]) -> Result<(), ClientError> {
        let sent = async {
            self.stream.write_all(bytes).await?;
            self.stream.flush().await
        };
        Ok(timeout(self.timeout, sent).await.map_err(|_| ClientError::Timeout(self.timeout))??)
    }

    async fn receive<T>(&mut self, parse: fn(&[u8]) -> Parsed<T>) -> Result<T, ClientError> {
        let patience = self.timeout;
        let received = async {
            loop {
                match parse(self.inbox.data()).map_err(|error| ClientError::Unexpected(error.to_string()))? {
                    Some((value, len)) => {
                        self.inbox.skip(len);
                        return Ok(value);
                    }
                    None => self.inbox.fill(&mut self.stream, self.inbox.data().len().max(FIRST_REPLY_BUFFER)).await?,
                }
            }
        };
        timeout(patience, received).await.map_err(|_| ClientError::Timeout(patience))?
    }

    /// Reads one line. An empty line is a keep-alive.
    pub async fn line(&mut self) -> Result<Vec<u8>, ClientError> {
        self.receive(resp::parse_line).await
    }

    pub async fn reply(&mut self) -> Result<Reply, ClientError> {
        match self.receive(resp::parse_reply).await? {
            Reply::Error(text) => Err(ClientError::refusal(text)),
            reply => Ok(reply),
        }
    }

    pub async fn call(&mut self, words: &[&str]) -> Result<Reply, ClientError> {
        self.send(&resp::command(words)).await?;
        self.reply().await
    }

    /// Reads `INFO`, or returns `None` if this user may not run it. Hosted services refuse it with errors of their own.
    pub async fn info(&mut self) -> Result<Option<Info>, ClientError> {
        let mut info = self.plain_info().await?;
        if let Some(info) = &mut info {
            super::origin::examine(self, info).await?;
        }
        Ok(info)
    }

    async fn plain_info(&mut self) -> Result<Option<Info>, ClientError> {
        match self.call(&["INFO"]).await {
            Err(error) if error.is_missing_permission() => Ok(None),
            Err(ClientError::Refused(text)) if text.starts_with("ERR ") && !text.starts_with("ERR max number") => {
                Ok(None)
            }
            reply => Ok(reply?.text().as_deref().and_then(Info::parse)),
        }
    }

    /// `None` if the server refuses, as it does to a user who may not ask.
    pub async fn call_if_allowed(&mut self, words: &[&str]) -> Result<Option<Reply>, ClientError> {
        match self.call(words).await {
            Err(ClientError::Refused(_)) => Ok(None),
            reply => reply.map(Some),
        }
    }

    /// Reads a setting with `CONFIG GET`, or returns `None` if this user may not.
    pub async fn setting(&mut self, name: &str) -> Result<Option<String>, ClientError> {
        let Some(Reply::Array(pair)) = self.call_if_allowed(&["CONFIG", "GET", name]).await? else { return Ok(None) };
        Ok(pair.get(1).and_then(Reply::text))
    }

    pub async fn output_buffer_limit(&mut self) -> Result<Option<BufferLimit>, ClientError> {
        Ok(self.setting("client-output-buffer-limit").await?.as_deref().and_then(BufferLimit::parse))
    }
}
