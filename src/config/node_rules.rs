//! What node mode makes of the other settings.

use std::net::Ipv4Addr;

use super::address::{Address, REDIS_PORT};
use super::error::ConfigError;
use super::settings::Config;
use super::types::{AckMode, Compression, Master};

impl Config {
    /// The server that a sidecar in node mode stands beside.
    pub fn local_redis(&self) -> Address {
        match &self.upstream.master {
            Master::At(address) => address.clone(),
            Master::Sentinel(_) => Address { host: Ipv4Addr::LOCALHOST.to_string(), port: REDIS_PORT },
        }
    }

    pub(super) fn validate_node_mode(&self) -> Result<(), ConfigError> {
        if self.node.enabled && self.upstream.tls.is_some() && self.downstream.tls.is_none() {
            let problem = "in node mode the port would let clients reach Redis without TLS; give it the node's \
                           certificate, or leave out upstream.tls";
            return Err(ConfigError::new("downstream.tls", problem));
        }
        Ok(())
    }

    pub(super) fn node_mode_warnings(&self) -> Vec<String> {
        const LINKS: &str = "each listed replica has a link of its own, up to node.max_links";
        const NAMES: &str = "Redis lists the replicas, and not the sidecar";
        const LOGINS: &str = "Redis judges every login";
        let Config { upstream, downstream, ack, .. } = self;
        let own_users = !downstream.users.iter().eq(&upstream.credentials);
        let ignored = [
            (matches!(upstream.master, Master::Sentinel(_)), "upstream.sentinel", "the sidecar follows 127.0.0.1:6379"),
            (upstream.announce_ip.is_some(), "upstream.announce_ip", NAMES),
            (upstream.announce_port.is_some(), "upstream.announce_port", NAMES),
            (upstream.compression != Compression::None, "upstream.compression", "the upstream is the local Redis"),
            (own_users, "downstream.password or downstream.users", LOGINS),
            (downstream.allow_anonymous, "downstream.allow_anonymous", LOGINS),
            (ack.mode != AckMode::Replica, "ack.mode", LINKS),
            (ack.links > 1, "ack.links", LINKS),
        ];
        let ignored = ignored.into_iter().filter(|&(is_set, ..)| is_set);
        let mut warnings: Vec<_> =
            ignored.map(|(_, key, why)| format!("{key} does nothing in node mode, where {why}; remove it")).collect();
        if !downstream.serve_stale {
            warnings.push(
                "downstream.serve_stale = false drops a node's replicas whenever the sidecar reconnects; remove it"
                    .to_owned(),
            );
        }
        if downstream.listen.ip().is_loopback() {
            warnings.push(format!(
                "node.enabled is set, but other nodes cannot reach downstream.listen; set it to \"[::]:{}\"",
                downstream.listen.port()
            ));
        }
        warnings
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_advice_for_a_loopback_listener_keeps_its_port() {
        let mut config = Config::default();
        config.downstream.listen = (Ipv4Addr::LOCALHOST, 8001).into();
        let warnings = config.node_mode_warnings();
        assert!(matches!(&warnings[..], [only] if only.ends_with(r#"set it to "[::]:8001""#)), "{warnings:?}");
    }
}
