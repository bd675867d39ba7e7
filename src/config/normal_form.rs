//! Prints the effective settings as TOML: one spelling for each value, and no secrets.

use std::fmt::Display;
use std::path::Path;

use toml::Value;

use super::keys::{self, choice_name};
use super::units::{duration_text, size_text};
use super::{Address, Config, Credentials, Downstream, Identity, Master, Upstream};

const HIDDEN: &str = "<hidden>";

impl Config {
    /// Settings that behave alike print alike. With the passwords put back, it loads to the same.
    pub fn normal_form(&self) -> String {
        let mut out = Writer::default();
        out.upstream(&self.upstream);
        out.downstream(&self.downstream);

        out.table("storage");
        out.path("dir", &self.storage.dir);
        out.text("backlog_size", size_text(self.storage.backlog_size));
        out.text("memory", size_text(self.storage.memory));

        out.table("snapshot");
        out.text("max_tail", size_text(self.snapshot.max_tail));
        out.text("max_age", self.snapshot.max_age.map_or("auto".to_owned(), duration_text));
        out.addresses("donors", &self.snapshot.donors);
        out.text("refresh", choice_name(keys::REFRESH, &self.snapshot.refresh));
        out.text("min_interval", duration_text(self.snapshot.min_interval));

        out.table("ack");
        out.text("mode", choice_name(keys::ACK_MODE, &self.ack.mode));
        out.bare("links", self.ack.links);

        out.table("guard");
        out.text("mode", choice_name(keys::GUARD_MODE, &self.guard.mode));
        out.bare("min_keys_ratio", Value::Float(self.guard.min_keys_ratio));
        out.text("max_rewind", size_text(self.guard.max_rewind));

        out.table("admin");
        out.text("listen", self.admin.listen);

        out.table("log");
        out.text("level", choice_name(keys::LOG_LEVEL, &self.log.level));
        out.text("format", choice_name(keys::LOG_FORMAT, &self.log.format));
        out.0
    }
}

#[derive(Default)]
struct Writer(String);

impl Writer {
    fn upstream(&mut self, upstream: &Upstream) {
        self.table("upstream");
        if let Master::At(address) = &upstream.master {
            self.text("address", address);
        }
        self.login(upstream.credentials.as_ref());
        if let Some(ip) = &upstream.announce_ip {
            self.text("announce_ip", ip);
        }
        if let Some(port) = upstream.announce_port {
            self.bare("announce_port", port);
        }
        self.text("announce_version", &upstream.announce_version);
        // A command is renamed so that nobody can guess it.
        let renamed = !upstream.psync_command.eq_ignore_ascii_case("PSYNC");
        self.text("psync_command", if renamed { HIDDEN } else { "PSYNC" });
        self.text("timeout", duration_text(upstream.timeout));
        if let Master::Sentinel(sentinel) = &upstream.master {
            self.table("upstream.sentinel");
            self.addresses("addresses", &sentinel.addresses);
            self.text("master_name", &sentinel.master_name);
            self.login(sentinel.credentials.as_ref());
        }
        if let Some(tls) = &upstream.tls {
            self.table("upstream.tls");
            if let Some(ca) = &tls.ca {
                self.path("ca_file", &ca.path);
            }
            if let Some(identity) = &tls.identity {
                self.identity(identity);
            }
            if let Some(name) = &tls.server_name {
                self.text("server_name", name);
            }
        }
    }

    fn downstream(&mut self, downstream: &Downstream) {
        self.table("downstream");
        self.text("listen", downstream.listen);
        self.login(downstream.users.first());
        self.bare("allow_anonymous", downstream.allow_anonymous);
        self.bare("serve_stale", downstream.serve_stale);
        self.text("batch_delay", duration_text(downstream.batch_delay));
        self.text("timeout", duration_text(downstream.timeout));
        self.bare("max_connections", downstream.max_connections);
        match downstream.max_full_syncs {
            Some(limit) => self.bare("max_full_syncs", limit),
            None => self.text("max_full_syncs", "unlimited"),
        }
        self.text("full_sync_rate", downstream.full_sync_rate.map_or("unlimited".to_owned(), size_text));
        for user in downstream.users.iter().skip(1) {
            self.table("[downstream.users]");
            self.login(Some(user));
        }
        if let Some(tls) = &downstream.tls {
            self.table("downstream.tls");
            self.identity(&tls.identity);
            if let Some(ca) = &tls.client_ca {
                self.path("client_ca_file", &ca.path);
            }
        }
    }

    fn login(&mut self, credentials: Option<&Credentials>) {
        let Some(credentials) = credentials else {
            return;
        };
        if let Some(username) = &credentials.username {
            self.text("username", username);
        }
        self.text("password", HIDDEN);
    }

    fn identity(&mut self, identity: &Identity) {
        self.path("cert_file", &identity.cert.path);
        self.path("key_file", &identity.key.path);
    }

    fn table(&mut self, name: &str) {
        let gap = if self.0.is_empty() { "" } else { "\n" };
        self.0 += &format!("{gap}[{name}]\n");
    }

    fn bare(&mut self, key: &str, value: impl Display) {
        self.0 += &format!("{key} = {value}\n");
    }

    fn text(&mut self, key: &str, value: impl Display) {
        self.bare(key, Value::String(value.to_string()));
    }

    fn path(&mut self, key: &str, path: &Path) {
        self.text(key, path.display());
    }

    fn addresses(&mut self, key: &str, addresses: &[Address]) {
        self.bare(key, Value::from(Vec::from_iter(addresses.iter().map(Address::to_string))));
    }
}
