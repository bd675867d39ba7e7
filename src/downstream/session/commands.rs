//! The commands of the replication port: what replicas, health checks, exporters and Sentinel send.

use std::net::{IpAddr, SocketAddr};

use tracing::warn;

use super::auth::{DEFAULT_USER, Verified};
use super::{info, redirect};
use crate::config::{Credentials, Master};
use crate::downstream::shared::Downstream;
use crate::protocol::resp::RespError;
use crate::protocol::{HELLO_CHANNEL, Hello, Psync, Reply, is_word, printable};

const MAX_FAILED_LOGINS: u8 = 3;
/// The most commands in a transaction. Sentinel's reconfiguration has four.
const MAX_QUEUED: usize = 16;

pub enum Handled {
    Reply(Reply),
    /// Reply, then close.
    Last(Reply),
    /// Reply, then close, although the client is still sending the rest of its request.
    CutShort(Reply),
    Silence,
    HangUp,
    Sync(Psync),
}

impl From<Reply> for Handled {
    fn from(reply: Reply) -> Self {
        Self::Reply(reply)
    }
}

enum VisitorMode {
    Normal,
    /// Sentinel's commands change nothing here, so each is answered at once and only the replies wait for `EXEC`.
    Transaction(Vec<Reply>),
    /// A command of the transaction has been redirected.
    Aborted,
    Subscribed,
}

pub struct Visitor<'a> {
    downstream: &'a Downstream,
    peer: SocketAddr,
    /// Our address, as the peer dialled it.
    dialled: IpAddr,
    follows_redirects: bool,
    pub hello: Hello,
    proof: Verified,
    failed_logins: u8,
    name: Option<String>,
    mode: VisitorMode,
}

impl<'a> Visitor<'a> {
    pub fn new(downstream: &'a Downstream, peer: SocketAddr, dialled: IpAddr, proof: Verified) -> Self {
        Self {
            downstream,
            peer,
            dialled,
            follows_redirects: false,
            hello: Hello::default(),
            proof,
            failed_logins: 0,
            name: None,
            mode: VisitorMode::Normal,
        }
    }

    pub fn is_logged_in(&self) -> bool {
        self.proof.is_logged_in(&self.downstream.proxy.settings().config.downstream)
    }

    pub fn login(&self) -> Option<Credentials> {
        self.proof.login.clone()
    }

    pub fn is_subscribed(&self) -> bool {
        matches!(self.mode, VisitorMode::Subscribed)
    }

    /// Keeps Sentinel's subscription alive. Real hellos are not relayed: a forged one would move the master.
    pub fn idle_message(&self) -> Handled {
        Reply::Array(["message", HELLO_CHANNEL, ""].map(Reply::bulk).into()).into()
    }

    /// The answer to a request that cannot be read. One that is merely too large is a data command.
    pub fn reject(&self, error: RespError) -> Handled {
        match error {
            RespError::TooLong(_) | RespError::TooManyArguments if self.follows_redirects => {
                Handled::CutShort(self.redirect())
            }
            _ => Handled::Last(Reply::error(format!("ERR Protocol error: {error}"))),
        }
    }

    fn redirect(&self) -> Reply {
        redirect::to_master(&self.downstream.proxy.link.state(), self.dialled)
    }

    pub fn execute(&mut self, request: &[Vec<u8>]) -> Handled {
        let Some((name, arguments)) = request.split_first() else { return Handled::Silence };
        let name = name.to_ascii_uppercase();
        // As in Redis: a web page must not reach this port with commands in the body of a request.
        if matches!(&name[..], b"POST" | b"HOST:") {
            return Handled::HangUp;
        }
        if self.proof.is_outdated(&self.downstream.proxy.settings().config.downstream) {
            return Handled::Last(Reply::error("NOAUTH The TLS settings have changed; connect again."));
        }
        if let (b"CLIENT", [verb, client_name]) = (&name[..], arguments)
            && is_word(verb, "setname")
            && is_one_word(client_name)
        {
            self.name = Some(printable(client_name));
        }
        if self.name.as_ref().is_some_and(|name| name.starts_with("sentinel-")) && !self.welcomes_sentinel() {
            return Handled::HangUp;
        }
        let outcome = match &name[..] {
            b"AUTH" => self.auth(arguments),
            b"HELLO" => self.hello(arguments),
            b"QUIT" => Handled::Last(Reply::ok()),
            _ if !self.is_logged_in() => Reply::error("NOAUTH Authentication required.").into(),
            b"REPLCONF" if is_unanswered(arguments) => Handled::Silence,
            b"MULTI" | b"EXEC" | b"DISCARD" | b"SYNC" if !arguments.is_empty() => wrong_arguments(&name).into(),
            b"MULTI" | b"EXEC" | b"DISCARD" => return self.transaction(&name).into(),
            b"SYNC" | b"PSYNC" if !matches!(self.mode, VisitorMode::Normal) => {
                return Reply::error("ERR not allowed in this context").into();
            }
            b"SYNC" => Handled::Sync(Psync::Legacy),
            b"PSYNC" => Psync::parse(arguments).map_or_else(|text| Reply::error(text).into(), Handled::Sync),
            _ => self.answer(&name, arguments).into(),
        };
        match (&mut self.mode, outcome) {
            (VisitorMode::Transaction(replies), Handled::Reply(reply))
                if replies.len() < MAX_QUEUED && name != b"INFO" =>
            {
                replies.push(reply);
                Reply::Simple("QUEUED".into()).into()
            }
            (VisitorMode::Transaction(_), Handled::Reply(_)) => {
                Handled::Last(Reply::error("ERR this port takes only Sentinel's transactions"))
            }
            (_, outcome) => outcome,
        }
    }

    /// Whether to keep answering a Sentinel. It waits minutes for a replica that answers but does not follow, and not
    /// at all for one that is down, so hanging up can be quicker.
    fn welcomes_sentinel(&self) -> bool {
        self.follows_sentinel() && !self.downstream.proxy.link.state().keeps_sentinel_waiting()
    }

    fn follows_sentinel(&self) -> bool {
        matches!(self.downstream.proxy.settings().config.upstream.master, Master::Sentinel(_))
    }

    fn answer(&mut self, name: &[u8], arguments: &[Vec<u8>]) -> Reply {
        match (name, arguments) {
            (b"PING", []) => Reply::Simple("PONG".into()),
            (b"PING" | b"ECHO", [text]) => Reply::Bulk(text.clone()),
            (b"REPLCONF", _) => self.hello.update(arguments).map_or_else(Reply::Error, |()| Reply::ok()),
            (b"INFO", sections) => Reply::bulk(info::render(self.downstream, sections)),
            (b"ROLE", []) => info::role(self.downstream),
            (b"CLIENT", [verb, name]) if is_word(verb, "setname") => accept_name(name),
            (b"CLIENT", [verb, field, value])
                if is_word(verb, "setinfo") && (is_word(field, "lib-name") || is_word(field, "lib-ver")) =>
            {
                accept_name(value)
            }
            (b"CLIENT", [verb]) if is_word(verb, "getname") => self.name.as_ref().map_or(Reply::Nil, Reply::bulk),
            (b"CLIENT", [verb]) if is_word(verb, "list") => Reply::bulk(info::client_list(self.downstream)),
            (b"CLIENT", [verb, by, kind])
                if is_word(verb, "kill")
                    && is_word(by, "type")
                    && (is_word(kind, "normal") || is_word(kind, "pubsub")) =>
            {
                Reply::Integer(0)
            }
            (b"CLIENT", [verb, capabilities @ ..]) if is_word(verb, "capa") && !capabilities.is_empty() => {
                self.follows_redirects |= capabilities.iter().any(|capability| is_word(capability, "redirect"));
                Reply::ok()
            }
            // Clients send these as they connect, and would give up before their first redirect.
            (b"SELECT", [_]) | (b"READONLY" | b"READWRITE", []) => Reply::ok(),
            (b"CLIENT", _) => Reply::error("ERR psync-proxy supports CLIENT SETNAME, GETNAME, SETINFO, CAPA and LIST"),
            (b"CONFIG", [verb, _, ..]) if is_word(verb, "get") => Reply::Array(Vec::new()),
            (b"CONFIG", [verb]) if is_word(verb, "rewrite") && self.follows_sentinel() => Reply::ok(),
            (b"SLAVEOF" | b"REPLICAOF", [host, port]) if self.follows_sentinel() => {
                self.downstream.proxy.link.redirect(host, port);
                Reply::ok()
            }
            (b"SLAVEOF" | b"REPLICAOF", _) => {
                Reply::error("ERR psync-proxy follows upstream.address; change that and reload")
            }
            (b"PUBLISH", [channel, _]) if is_word(channel, HELLO_CHANNEL) => Reply::Integer(0),
            (b"SUBSCRIBE", [channel]) if is_word(channel, HELLO_CHANNEL) && self.follows_sentinel() => {
                self.mode = VisitorMode::Subscribed;
                Reply::Array(vec![Reply::bulk("subscribe"), Reply::bulk(HELLO_CHANNEL), Reply::Integer(1)])
            }
            (b"PING" | b"ECHO" | b"ROLE", _) => wrong_arguments(name),
            _ if self.follows_redirects => {
                if matches!(self.mode, VisitorMode::Transaction(_)) {
                    self.mode = VisitorMode::Aborted;
                }
                self.redirect()
            }
            _ => Reply::error(
                "ERR this is the replication port of psync-proxy, which serves no data commands; send them to the master or a replica",
            ),
        }
    }

    fn transaction(&mut self, name: &[u8]) -> Reply {
        match (name, std::mem::replace(&mut self.mode, VisitorMode::Normal)) {
            (b"MULTI", open @ (VisitorMode::Transaction(_) | VisitorMode::Aborted)) => {
                self.mode = open;
                Reply::error("ERR MULTI calls can not be nested")
            }
            (b"MULTI", _) => {
                self.mode = VisitorMode::Transaction(Vec::new());
                Reply::ok()
            }
            (b"EXEC", VisitorMode::Transaction(replies)) => Reply::Array(replies),
            (b"EXEC", VisitorMode::Aborted) => {
                Reply::error("EXECABORT Transaction discarded because of previous errors.")
            }
            (_, VisitorMode::Transaction(_) | VisitorMode::Aborted) => Reply::ok(),
            _ => Reply::error(format!("ERR {} without MULTI", printable(name))),
        }
    }

    fn auth(&mut self, arguments: &[Vec<u8>]) -> Handled {
        match arguments {
            [_] if self.downstream.proxy.settings().config.downstream.users.is_empty() => {
                Reply::error("ERR AUTH <password> called without any password configured for the default user.").into()
            }
            [password] => self.log_in(DEFAULT_USER, password).err().unwrap_or(Reply::ok().into()),
            [username, password] => self.log_in(username, password).err().unwrap_or(Reply::ok().into()),
            _ => wrong_arguments(b"AUTH").into(),
        }
    }

    fn log_in(&mut self, username: &[u8], password: &[u8]) -> Result<(), Handled> {
        let proxy = &self.downstream.proxy;
        let settings = &proxy.settings().config.downstream;
        if self.proof.log_in(settings, username, password) {
            return Ok(());
        }
        // As in Redis, a default user without a password takes any.
        if settings.users.is_empty() && username == DEFAULT_USER {
            return Ok(());
        }
        proxy.counters.auth_failures.inc();
        if self.downstream.failed_logins.is_due() {
            warn!(peer = %self.peer, "refused a login; check the replica's masteruser and masterauth against downstream.password");
        }
        self.failed_logins += 1;
        let reply = Reply::error("WRONGPASS invalid username-password pair or user is disabled.");
        Err(if self.failed_logins < MAX_FAILED_LOGINS { reply.into() } else { Handled::Last(reply) })
    }

    fn hello(&mut self, arguments: &[Vec<u8>]) -> Handled {
        let (protocol, mut options) =
            arguments.split_first().map_or((&b"2"[..], arguments), |(first, rest)| (first, rest));
        if !matches!(protocol, b"2" | b"3") {
            return Reply::error("NOPROTO unsupported protocol version").into();
        }
        while !options.is_empty() {
            options = match options {
                [option, username, password, rest @ ..] if is_word(option, "auth") => {
                    match self.log_in(username, password) {
                        Ok(()) => rest,
                        Err(refusal) => return refusal,
                    }
                }
                [option, name, rest @ ..] if is_word(option, "setname") => {
                    if !is_one_word(name) {
                        return accept_name(name).into();
                    }
                    self.name = Some(printable(name));
                    rest
                }
                _ => return Reply::error("ERR Syntax error in HELLO").into(),
            };
        }
        if !self.is_logged_in() {
            return Reply::error("NOAUTH HELLO must be called with the client already authenticated").into();
        }
        let fields = [
            ("server", Reply::bulk("psync-proxy")),
            ("version", Reply::bulk(env!("CARGO_PKG_VERSION"))),
            ("proto", Reply::Integer(if protocol == b"3" { 3 } else { 2 })),
            ("mode", Reply::bulk("standalone")),
            ("role", Reply::bulk("replica")),
            ("modules", Reply::Array(Vec::new())),
        ];
        let items = fields.into_iter().flat_map(|(name, value)| [Reply::bulk(name), value]).collect();
        if protocol == b"3" { Reply::Map(items).into() } else { Reply::Array(items).into() }
    }
}

fn wrong_arguments(name: &[u8]) -> Reply {
    Reply::error(format!("ERR wrong number of arguments for '{}' command", printable(name).to_lowercase()))
}

/// `ACK` and `GETACK` get no reply.
fn is_unanswered(replconf: &[Vec<u8>]) -> bool {
    replconf.len().is_multiple_of(2)
        && replconf.first().is_some_and(|option| is_word(option, "ack") || is_word(option, "getack"))
}

fn is_one_word(name: &[u8]) -> bool {
    name.iter().all(u8::is_ascii_graphic)
}

fn accept_name(name: &[u8]) -> Reply {
    if is_one_word(name) {
        Reply::ok()
    } else {
        Reply::error("ERR Client names cannot contain spaces, newlines or special characters.")
    }
}
