//! Rules that span several settings: what is refused, and what is unwise.

use std::net::IpAddr;
use std::time::Duration;

use super::error::ConfigError;
use super::parts::ArchiveLocation;
use super::settings::Config;
use super::types::{AckMode, GuardMode, Master, Refresh};
use super::units::{duration_text, size_text};

impl Config {
    pub(super) fn validate(&self) -> Result<(), ConfigError> {
        self.validate_node_mode()?;
        if self.is_open() && !self.downstream.allow_anonymous {
            let problem = format!(
                "anyone who reaches {} could copy all the data; set downstream.password or \
                 downstream.tls.client_ca_file, or allow it with downstream.allow_anonymous = true",
                self.downstream.listen
            );
            return Err(ConfigError::new("downstream.listen", problem));
        }
        if self.max_tail() > self.storage.backlog_size {
            let problem = format!(
                "{} is more than the backlog holds; lower it, or raise storage.backlog_size from {}",
                size_text(self.max_tail()),
                size_text(self.storage.backlog_size)
            );
            return Err(ConfigError::new("snapshot.max_tail", problem));
        }
        if self.ack.links > 1 && self.ack.mode != AckMode::Replica {
            let problem = "further links only carry the ACKs of real replicas; set it to 1, or set \
                           ack.mode = \"replica\"";
            return Err(ConfigError::new("ack.links", problem));
        }
        Ok(())
    }

    /// `snapshot.max_tail`, before node mode holds it to the master's own backlog.
    pub fn max_tail(&self) -> u64 {
        self.snapshot.max_tail.unwrap_or(self.storage.backlog_size / 2)
    }

    /// Puts back the running values of the keys that need a restart, and names those that
    /// differed. The mix is validated again: a new file may drop the password along with the
    /// open address, and the address is still in use.
    pub fn keep_restart_only(&mut self, running: &Config) -> Result<Vec<&'static str>, ConfigError> {
        let kept = self.copy_restart_only(running);
        self.validate()?;
        Ok(kept)
    }

    /// The keys that differ from `running` and need a restart.
    pub fn restart_needed(&self, running: &Config) -> Vec<&'static str> {
        self.clone().copy_restart_only(running)
    }

    /// Settings that are valid, but may not do what was meant. Each names its remedy.
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = if self.node.enabled { self.node_mode_warnings() } else { Vec::new() };
        let holds = self.guard.mode == GuardMode::Hold;
        // In node mode a restore promotes a replica, and needs no snapshot.
        let refills = holds && !self.node.enabled;
        if refills && self.snapshot.refresh == Refresh::OnDemand && self.snapshot.donors.is_empty() {
            warnings.push(
                "guard.mode is \"hold\", but with no donors and on-demand refresh there may be no \
                 usable snapshot to restore from; set snapshot.donors, or snapshot.refresh = \"ahead\""
                    .to_owned(),
            );
        }
        if self.snapshot.keep_for.is_some() && self.snapshot.refresh == Refresh::OnDemand {
            warnings.push(
                "snapshot.keep_for is set, but with on-demand refresh no point is in reach once the \
                 backlog has left the last snapshot behind; set snapshot.donors, or snapshot.refresh = \"ahead\""
                    .to_owned(),
            );
        }
        if holds && !self.downstream.serve_stale {
            warnings.push(
                "guard.mode is \"hold\", but with downstream.serve_stale = false a holding proxy \
                 serves nobody and cannot restore the master; set it to true before a restore"
                    .to_owned(),
            );
        }
        if self.max_tail() > self.storage.backlog_size / 10 * 9 {
            warnings.push(
                "snapshot.max_tail leaves under a tenth of storage.backlog_size for the writes \
                 that arrive while a replica loads; lower it, or raise the backlog"
                    .to_owned(),
            );
        }
        if self.downstream.batch_delay >= Duration::from_secs(1) {
            warnings.push(format!(
                "downstream.batch_delay delays replicas by up to {}; a bare number counts \
                 seconds, so write \"1ms\" for a millisecond",
                duration_text(self.downstream.batch_delay)
            ));
        }
        let command = &self.upstream.psync_command;
        let bare = command.trim_matches(['.', ',', ';', ':']);
        if !command.is_ascii() || (bare != command && bare.eq_ignore_ascii_case("PSYNC")) {
            warnings.push(
                "upstream.psync_command has stray punctuation, or letters outside ASCII; unless the \
                 master's command is spelt that way, type it again"
                    .to_owned(),
            );
        }
        if self.archive.endpoint.is_some() && !matches!(self.archive.url, Some(ArchiveLocation::Bucket { .. })) {
            warnings.push("archive.endpoint does nothing unless archive.url names a bucket; set that".to_owned());
        }
        if self.is_open() {
            warnings.push(format!(
                "anyone who reaches {} can copy all the data; set downstream.password to prevent it",
                self.downstream.listen
            ));
        }
        if self.follows_itself() {
            warnings.push(
                "upstream.address is the proxy's own downstream.listen; give the master's address, \
                 or listen on another port"
                    .to_owned(),
            );
        }
        warnings
    }

    /// Whether other hosts can replicate without proving who they are.
    fn is_open(&self) -> bool {
        let downstream = &self.downstream;
        !self.node.enabled
            && !downstream.listen.ip().to_canonical().is_loopback()
            && downstream.users.is_empty()
            && downstream.tls.as_ref().is_none_or(|tls| tls.client_ca.is_none())
    }

    fn follows_itself(&self) -> bool {
        let Master::At(master) = &self.upstream.master else {
            return false;
        };
        let listen = self.downstream.listen;
        let is_ours = |ip: IpAddr| ip == listen.ip() || (ip.is_loopback() && listen.ip().is_unspecified());
        master.port == listen.port() && master.host.parse().is_ok_and(is_ours)
    }
}
