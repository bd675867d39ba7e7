//! Connections to Redis on a peer's behalf, which have that peer's rights and no more.

use std::sync::Arc;

use super::dial::{Caller, Dialer};
use crate::protocol::{Position, resp};
use crate::proxy::Proxy;
use crate::upstream::{Client, ClientError};

const PENDING_OUTPUT: &str = "-ERR SYNC and PSYNC are invalid with pending output";
/// A command that changes nothing, and that every replica has the right to run.
pub const KEEP_ALIVE: [&str; 3] = ["REPLCONF", "capa", "psync2"];

pub struct Login {
    dialer: Arc<Dialer>,
    caller: Caller,
    /// The peer's commands that Redis has accepted, as it sent them.
    commands: Vec<Vec<u8>>,
}

/// Redis's word on a peer's right to replicate.
pub enum Ruling {
    Allowed,
    /// The peer is allowed, but Redis has acted on the `PSYNC`, so the connection cannot be used again.
    Started,
    /// The peer is refused, with this error line.
    Refused(Vec<u8>),
}

impl Login {
    pub fn new(dialer: Arc<Dialer>, caller: Caller) -> Self {
        Self { dialer, caller, commands: Vec::new() }
    }

    /// Keeps a command for later connections. Returns false if the peer has sent more than any replica would.
    pub fn remember(&mut self, command: Vec<u8>) -> bool {
        self.commands.push(command);
        self.commands.iter().map(Vec::len).sum::<usize>() <= resp::MAX_REQUEST_BYTES
    }

    /// A new connection, in the state that the peer's commands so far have brought about.
    pub async fn connect(&self, proxy: &Proxy) -> Result<Client, ClientError> {
        let mut client = self.dialer.connect(self.caller, &proxy.settings()).await?;
        for command in &self.commands {
            client.send(command).await?;
            if client.line().await?.starts_with(b"-") {
                return Err(ClientError::Refused("its login no longer holds".into()));
            }
        }
        Ok(client)
    }
}

/// Has Redis judge a `PSYNC` without acting on it. Redis checks the user's rights and its own state first, and then
/// turns down a `PSYNC` that follows another command in the same packet. Should it act all the same, resuming from
/// `head` costs it no fork.
pub async fn ask_for_ruling(redis: &mut Client, head: Position) -> Result<Ruling, ClientError> {
    let psync = resp::command(&["PSYNC", &head.id.to_string(), &head.offset.next_byte().to_string()]);
    redis.send(&[resp::command(&KEEP_ALIVE), psync].concat()).await?;
    redis.line().await?;
    let line = redis.line().await?;
    Ok(match line.first() {
        _ if line == PENDING_OUTPUT.as_bytes() => Ruling::Allowed,
        Some(b'-') => Ruling::Refused(line),
        _ => Ruling::Started,
    })
}
