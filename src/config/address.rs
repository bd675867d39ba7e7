//! Network addresses as people type them. Errors never repeat the text: it may hold a password.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::str::FromStr;

use super::secret::Secret;

pub(super) const REDIS_PORT: u16 = 6379;
pub(super) const SENTINEL_PORT: u16 = 26379;

/// A host name or IP address, without brackets, and a port. It is resolved only when dialled.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address {
    pub host: String,
    pub port: u16,
}

impl Address {
    /// The address of the server that the one at this address calls `host` and `port`. If it says loopback, it means
    /// its own host.
    pub(crate) fn peer_named(&self, host: &str, port: u16) -> Self {
        let is_local = |host: &str| {
            let ip = host.parse::<std::net::IpAddr>().map(|ip| ip.to_canonical());
            host.eq_ignore_ascii_case("localhost") || ip.is_ok_and(|ip| ip.is_loopback() || ip.is_unspecified())
        };
        Self { host: if is_local(host) && !is_local(&self.host) { self.host.clone() } else { host.into() }, port }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AddressError {
    #[error("the host is not a name or an IP address; write host:port")]
    Host,
    #[error("the port is not a number from 1 to 65535; write host:port")]
    Port,
    #[error("an IPv6 address needs brackets; write it like [::1]:6379")]
    Brackets,
    #[error("the URL's scheme is not supported; use redis://, or rediss:// for TLS")]
    Scheme,
    #[error("a URL may end in a database number and nothing else; remove the rest")]
    Path,
    #[error("the URL's credentials are not validly percent-encoded; write % as %25")]
    Encoding,
    #[error("this address cannot carry credentials; use the username and password settings")]
    Credentials,
    #[error("this address cannot ask for TLS; write host:port")]
    Tls,
    #[error("a listener needs an IP address, not a name; use [::]:PORT for every address")]
    NotAnIp,
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.host.contains(':') {
            write!(f, "[{}]:{}", self.host, self.port)
        } else {
            write!(f, "{}:{}", self.host, self.port)
        }
    }
}

impl FromStr for Address {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        let url = Url::parse(text, REDIS_PORT)?.without_credentials()?;
        if url.tls { Err(AddressError::Tls) } else { Ok(url.address) }
    }
}

/// An address, with whatever else its URL form said.
#[derive(Debug)]
pub(super) struct Url {
    pub address: Address,
    pub tls: bool,
    pub username: Option<String>,
    pub password: Option<Secret>,
}

impl Url {
    pub fn parse(text: &str, default_port: u16) -> Result<Self, AddressError> {
        let text = text.trim();
        let (tls, userinfo, authority) = match text.split_once("://") {
            None => (false, "", text),
            Some((scheme, rest)) => {
                let tls = match scheme.to_ascii_lowercase().as_str() {
                    "redis" | "valkey" => false,
                    "rediss" | "valkeys" => true,
                    _ => return Err(AddressError::Scheme),
                };
                let (userinfo, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
                // Replication covers every database, so the one that a URL selects is irrelevant.
                let (authority, database) = rest.split_once('/').unwrap_or((rest, ""));
                if authority.contains('?') || !database.bytes().all(|b| b.is_ascii_digit()) {
                    return Err(AddressError::Path);
                }
                (tls, userinfo, authority)
            }
        };
        // As in redis-cli, a lone word before the `@` is the password.
        let (username, password) = userinfo.split_once(':').unwrap_or(("", userinfo));
        let (host, port) = split(authority)?;
        let port = port.unwrap_or(default_port);
        if port == 0 {
            return Err(AddressError::Port);
        }
        Ok(Self {
            address: Address { host: parse_host(host)?, port },
            tls,
            username: percent_decode(username)?,
            password: percent_decode(password)?.map(Secret::new),
        })
    }

    pub fn without_credentials(self) -> Result<Self, AddressError> {
        if self.username.is_some() || self.password.is_some() {
            return Err(AddressError::Credentials);
        }
        Ok(self)
    }
}

/// A bare port listens on loopback; `:port` and `*:port` on every IPv4 interface.
pub(super) fn parse_listen(text: &str, default_port: u16) -> Result<SocketAddr, AddressError> {
    let text = text.trim();
    if text.bytes().all(|b| b.is_ascii_digit()) {
        let port = text.parse().map_err(|_| AddressError::Port)?;
        return Ok((Ipv4Addr::LOCALHOST, port).into());
    }
    let (host, port) = split(text)?;
    let ip: IpAddr = match host {
        "" | "*" => Ipv4Addr::UNSPECIFIED.into(),
        _ if host.eq_ignore_ascii_case("localhost") => Ipv4Addr::LOCALHOST.into(),
        _ => host.parse().map_err(|_| AddressError::NotAnIp)?,
    };
    Ok((ip, port.unwrap_or(default_port)).into())
}

pub(super) fn parse_host(text: &str) -> Result<String, AddressError> {
    if let Ok(ip) = text.parse::<IpAddr>() {
        return Ok(ip.to_string());
    }
    let is_name = text.len() <= 253
        && text.bytes().all(|b| b.is_ascii_alphanumeric() || b"-._".contains(&b))
        // The resolver would take `6379` or `10.0.1` for an IPv4 address.
        && text.bytes().any(|b| b.is_ascii_alphabetic());
    is_name.then(|| text.to_owned()).ok_or(AddressError::Host)
}

fn split(text: &str) -> Result<(&str, Option<u16>), AddressError> {
    let (host, port) = if let Some(rest) = text.strip_prefix('[') {
        let (host, rest) = rest.split_once(']').ok_or(AddressError::Brackets)?;
        host.parse::<Ipv6Addr>().map_err(|_| AddressError::Host)?;
        (host, (!rest.is_empty()).then(|| rest.strip_prefix(':').unwrap_or(rest)))
    } else if let Some((host, port)) = text.rsplit_once(char::is_whitespace) {
        (host.trim_end(), Some(port))
    } else if text.contains('@') {
        return Err(AddressError::Host);
    } else {
        match text.split_once(':') {
            Some((_, port)) if port.contains(':') => return Err(AddressError::Brackets),
            Some((host, port)) => (host, Some(port)),
            None => (text, None),
        }
    };
    let port = port.map(|port| port.trim().parse().map_err(|_| AddressError::Port));
    Ok((host, port.transpose()?))
}

fn percent_decode(text: &str) -> Result<Option<String>, AddressError> {
    let mut decoded = Vec::with_capacity(text.len());
    let mut bytes = text.bytes();
    while let Some(byte) = bytes.next() {
        if byte == b'%' {
            let mut digit = || char::from(bytes.next()?).to_digit(16);
            let (high, low) = digit().zip(digit()).ok_or(AddressError::Encoding)?;
            decoded.push((high * 16 + low) as u8);
        } else {
            decoded.push(byte);
        }
    }
    let decoded = String::from_utf8(decoded).map_err(|_| AddressError::Encoding)?;
    Ok((!decoded.is_empty()).then_some(decoded))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_gives_the_same_address() {
        for (texts, expected) in [
            (["db:6379", "db 6379", " db ", "redis://db", "REDIS://db:6379/0"], "db:6379"),
            (["[::1]:7", "::1 7", "[::1] 7", "[0::1]:7", "redis://[::1]:7/"], "[::1]:7"),
        ] {
            for text in texts {
                assert_eq!(text.parse::<Address>().unwrap().to_string(), expected, "{text}");
            }
        }
    }

    #[test]
    fn a_bad_address_names_its_fault() {
        for (text, error) in [
            ("", AddressError::Host),
            ("6379", AddressError::Host),
            ("10.0.1:6379", AddressError::Host),
            ("db:0", AddressError::Port),
            ("db:65536", AddressError::Port),
            ("::1:6379", AddressError::Brackets),
            ("http://db", AddressError::Scheme),
            ("redis://db?ssl=true", AddressError::Path),
            ("redis://:50%@db", AddressError::Encoding),
            ("redis://:pw@db", AddressError::Credentials),
            ("rediss://db", AddressError::Tls),
        ] {
            assert_eq!(text.parse::<Address>(), Err(error), "{text}");
        }
    }

    #[test]
    fn a_url_carries_credentials_and_tls() {
        let url = Url::parse("rediss://repl:p%40ss:w/@rd@db:7000/2", REDIS_PORT).unwrap();
        assert!(url.tls);
        assert_eq!(url.address.to_string(), "db:7000");
        assert_eq!(url.username.as_deref(), Some("repl"));
        assert_eq!(url.password.unwrap().expose(), "p@ss:w/@rd");
        let url = Url::parse("redis://word@db", REDIS_PORT).unwrap();
        assert_eq!((url.username, url.password.unwrap().expose()), (None, "word"));
    }

    #[test]
    fn listeners_take_short_forms_and_port_zero() {
        for (text, expected) in [
            ("7000", "127.0.0.1:7000"),
            ("localhost:0", "127.0.0.1:0"),
            (":7000", "0.0.0.0:7000"),
            ("0.0.0.0", "0.0.0.0:6380"),
            ("[::]:7000", "[::]:7000"),
            ("10.0.0.1 7000", "10.0.0.1:7000"),
        ] {
            assert_eq!(parse_listen(text, 6380).unwrap().to_string(), expected);
        }
        assert_eq!(parse_listen("db:1", 6380), Err(AddressError::NotAnIp));
    }
}
