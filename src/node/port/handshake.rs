//! A connection's first commands. Redis answers `PING`, `AUTH` and `REPLCONF`, and the sidecar notes what it accepts.

use std::net::SocketAddr;

use tokio::io::AsyncWriteExt;

use super::login::Login;
use super::splice::End;
use crate::config::Address;
use crate::protocol::resp::{self, Request};
use crate::protocol::{Hello, Psync, is_word};
use crate::replicas::Replica;
use crate::upstream::{Client, ClientError};

/// The most commands that are looked at, which is twice what a replica sends. A peer that sends more is spliced, which
/// is faster, and never waits for that peer to read a reply.
const MAX_COMMANDS: u8 = 16;
/// The capabilities that leave the stream's bytes as they are. Any other might change them.
const KNOWN_CAPABILITIES: [&str; 5] = ["eof", "psync2", "rdb-channel-repl", "dual-channel", "skip-rdb-checksum"];

pub struct Handshake {
    pub peer: End,
    pub peer_address: SocketAddr,
    pub redis: Client,
    pub login: Login,
    pub hello: Hello,
    /// The arguments of the last `AUTH` that Redis accepted.
    pub auth: Option<Request>,
    /// Redis has accepted something that the sidecar cannot honour.
    pub unknown_option: bool,
    commands_passed_on: u8,
}

/// The command at which the sidecar stops looking at the handshake. It is still in the peer's inbox.
pub enum NextCommand {
    /// `psync` is `None` if it cannot be read.
    Sync {
        psync: Option<Psync>,
        len: usize,
    },
    Other,
}

/// Whether Redis answers the command with exactly one line.
fn has_one_line_reply(name: &[u8], arguments: &[Vec<u8>]) -> bool {
    let unanswered = |option: &Vec<u8>| is_word(option, "ack") || is_word(option, "getack");
    is_word(name, "auth")
        || (is_word(name, "ping") && arguments.is_empty())
        || (is_word(name, "replconf") && !arguments.iter().step_by(2).any(unanswered))
}

fn has_unknown_capability(arguments: &[Vec<u8>]) -> bool {
    let mut capabilities = arguments.as_chunks().0.iter().filter(|[option, _]| is_word(option, "capa"));
    capabilities.any(|[_, name]| !KNOWN_CAPABILITIES.iter().any(|known| is_word(name, known)))
}

impl Handshake {
    pub fn new(peer: End, peer_address: SocketAddr, redis: Client, login: Login) -> Self {
        let hello = Hello::default();
        Self { peer, peer_address, redis, login, hello, auth: None, unknown_option: false, commands_passed_on: 0 }
    }

    pub async fn next(&mut self) -> Result<NextCommand, ClientError> {
        loop {
            let (request, len) = match resp::parse_request(self.peer.inbox.data()) {
                Ok(Some(parsed)) => parsed,
                Ok(None) if self.read_more().await => continue,
                // What cannot be parsed here is left to Redis.
                Ok(None) | Err(_) => return Ok(NextCommand::Other),
            };
            match request.split_first() {
                // A keep-alive, which Redis ignores.
                None => self.peer.inbox.skip(len),
                Some((name, arguments)) if is_word(name, "psync") => {
                    return Ok(NextCommand::Sync { psync: Psync::parse(arguments).ok(), len });
                }
                Some((name, [])) if is_word(name, "sync") => {
                    return Ok(NextCommand::Sync { psync: Some(Psync::Legacy), len });
                }
                Some((name, arguments))
                    if has_one_line_reply(name, arguments) && self.commands_passed_on < MAX_COMMANDS =>
                {
                    self.commands_passed_on += 1;
                    let command = self.peer.inbox.take(len).to_vec();
                    if !Box::pin(self.pass_on(command, name, arguments)).await? {
                        return Ok(NextCommand::Other);
                    }
                }
                Some(_) => return Ok(NextCommand::Other),
            }
            tokio::task::coop::consume_budget().await;
        }
    }

    /// False if either end has closed, or Redis speaks unasked, as it does to turn a peer away.
    async fn read_more(&mut self) -> bool {
        self.redis.inbox.data().is_empty()
            && tokio::select! {
                read = self.peer.inbox.fill_sparingly(&mut self.peer.stream) => read.is_ok(),
                _ = self.redis.inbox.fill_sparingly(&mut self.redis.stream) => false,
            }
    }

    /// Sends one command to Redis, and its reply to the peer. Returns false if the connection must be spliced from here
    /// on.
    async fn pass_on(&mut self, command: Vec<u8>, name: &[u8], arguments: &[Vec<u8>]) -> Result<bool, ClientError> {
        // Read on even if the send fails, since Redis may have said why it closed the connection.
        let _ = self.redis.send(&command).await;
        let reply = loop {
            match self.redis.line().await {
                // The peer decides how long to wait for a busy Redis, so wait until it hangs up.
                Err(ClientError::Timeout(_)) if !self.peer.stream.socket().is_closed() => {}
                reply => break reply?,
            }
        };
        // A client that has left without reading may have sent more, which Redis would still run.
        if self.answer(&reply).await.is_err() {
            return Ok(false);
        }
        if is_word(name, "ping") || reply.starts_with(b"-") {
            return Ok(true);
        }
        if is_word(name, "auth") {
            self.auth = Some(arguments.to_vec());
        } else {
            self.unknown_option |= self.hello.update(arguments).is_err() || has_unknown_capability(arguments);
        }
        Ok(self.login.remember(command))
    }

    pub async fn answer(&mut self, line: &[u8]) -> Result<(), ClientError> {
        let sent = async {
            self.peer.stream.write_all(&[line, b"\r\n"].concat()).await?;
            self.peer.stream.flush().await
        };
        let patience = self.redis.timeout;
        Ok(tokio::time::timeout(patience, sent).await.map_err(|_| ClientError::Timeout(patience))??)
    }

    /// The address under which Redis lists this peer, once it has been told.
    pub fn address(&self) -> Address {
        Replica::address_of(self.peer_address, &self.hello)
    }

    /// Tells Redis where a replica is, since its connection comes from the sidecar. Gives Redis's answer if the peer
    /// has yet to log in.
    pub async fn name_the_peer(&mut self) -> Result<Option<Vec<u8>>, ClientError> {
        if self.hello.host.is_some() {
            return Ok(None);
        }
        let command = resp::command(&["REPLCONF", "ip-address", &self.address().host]);
        self.redis.send(&command).await?;
        let answer = self.redis.line().await?;
        if !answer.starts_with(b"-") {
            self.login.remember(command);
        }
        Ok(answer.starts_with(b"-NOAUTH").then_some(answer))
    }
}
