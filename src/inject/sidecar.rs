//! The containers and volumes that a pod gets. They start from the files of `deploy/kubernetes/node-mode`, so that the
//! examples and `inject` have one definition of the sidecar.
//!
//! The settings are variables and not a ConfigMap, so there is no new object for a removal to leave behind.

use std::collections::BTreeMap;

use super::directives::Directives;
use super::error::Unsuitable;
use super::login::PasswordSource;
use super::options::{InjectOptions, PeerNetwork};
use super::server::FoundServer;
use super::storage::{DataPlace, SidecarStorage, data_directory};
use super::workload::{Workload, mount_path};
use super::yaml::{self, Yaml};
use crate::config::{size_text, variable_name};

const SIDECAR: &str = include_str!("../../deploy/kubernetes/node-mode/sidecar/sidecar.yaml");
const SETTINGS: &str = include_str!("../../deploy/kubernetes/node-mode/sidecar/config.toml");
const RULES_CONTAINER: &str = include_str!("../../deploy/kubernetes/node-mode/rules/rules.yaml");
const RULES: &str = include_str!("rules.nft");

/// Everything that is added has this name, or one that begins with it.
pub const NAME: &str = "psync-proxy";
/// The rules leave the connections of this group alone.
pub const GROUP: u32 = 65532;
/// The image's volume. On a claim, Redis's own files are there too.
const MOUNT: &str = "/var/lib/psync-proxy";
const DATA: &str = "/var/lib/psync-proxy/psync-proxy";
const DATA_VOLUME: &str = "psync-proxy-data";
const PROGRAM_VOLUME: &str = "psync-proxy-program";
const PROGRAM_DIR: &str = "/run/psync-proxy";

#[derive(Clone, Copy)]
pub struct PodPorts {
    pub redis: u16,
    pub sidecar: u16,
    pub admin: u16,
}

pub struct SidecarParts<'a> {
    pub workload: Workload<'a>,
    pub directives: &'a Directives<'a>,
    pub server: &'a FoundServer<'a>,
    pub storage: &'a SidecarStorage<'a>,
    pub ports: PodPorts,
    pub options: &'a InjectOptions,
}

impl SidecarParts<'_> {
    /// The init containers to add. They come after the pod's own, which may make the files that the sidecar needs or
    /// change their owner.
    pub fn init_containers(&self) -> Result<Vec<Yaml>, Unsuitable> {
        let sidecar = self.sidecar()?;
        let mut containers = Vec::new();
        if self.server.may_start_as_root && matches!(self.storage.place, DataPlace::Claim(_)) {
            containers.push(self.directory_maker());
        }
        if self.prepares() {
            containers.extend(self.preparation(&sidecar)?);
        }
        if !self.options.advertise {
            containers.push(self.rules());
        }
        containers.push(sidecar);
        Ok(containers)
    }

    pub fn volumes(&self) -> Vec<Yaml> {
        let is_ephemeral = matches!(self.storage.place, DataPlace::Ephemeral { .. });
        let wanted = [(DATA_VOLUME, is_ephemeral), (PROGRAM_VOLUME, self.prepares())];
        let names = wanted.into_iter().filter(|&(_, is_wanted)| is_wanted);
        names.map(|(name, _)| Yaml::map([("name", name.into()), ("emptyDir", Yaml::map([]))])).collect()
    }

    /// Whether the pod gets `prepare`. A Cluster's node does not, since it cannot tell which shard's data it should
    /// start with.
    pub fn prepares(&self) -> bool {
        self.options.archive.is_some() && !self.directives.is_cluster()
    }

    fn sidecar(&self) -> Result<Yaml, Unsuitable> {
        let PodPorts { sidecar, admin, .. } = self.ports;
        let mut container = template(SIDECAR, NAME);
        let mut mounts = vec![self.data_mount()];
        for path in self.files() {
            let mut mount =
                self.workload.mount_of(path).ok_or_else(|| Unsuitable::NotMounted(path.to_owned()))?.clone();
            mount.put("readOnly", Some(Yaml::Bare("true".to_owned())));
            if !mounts.contains(&mount) {
                mounts.push(mount);
            }
        }
        if let Some(path) = self.options.archive.as_deref().and_then(|url| url.strip_prefix("file://")) {
            mounts.push(self.workload.mount_of(path).ok_or_else(|| Unsuitable::NotMounted(path.to_owned()))?.clone());
        }
        let port = |name: &str, port: u16| Yaml::map([("name", name.into()), ("containerPort", Yaml::number(port))]);
        // With --advertise, Redis's container goes on declaring the port, under the name that its Services use.
        let own_port = (!self.options.advertise).then(|| port(NAME, sidecar));
        let ports = own_port.into_iter().chain([port("psync-admin", admin)]);
        container.put("image", Some(self.options.image.as_str().into()));
        container.put("env", Some(Yaml::List(self.variables(&mounts))));
        container.put("envFrom", self.variable_sources());
        container.put("ports", Some(Yaml::List(ports.collect())));
        container.put("volumeMounts", Some(Yaml::List(mounts)));
        for probe in ["startupProbe", "readinessProbe", "livenessProbe"] {
            put_at(&mut container, &[probe, "httpGet"], "port", Yaml::number(admin));
        }
        // As Redis's user, the sidecar can read Redis's Secrets, and survives a `chown -R` of the claim.
        put_at(&mut container, &["securityContext"], "runAsUser", Yaml::number(self.server.user));
        put_at(&mut container, &["securityContext"], "runAsGroup", Yaml::number(GROUP));
        if let DataPlace::Ephemeral { bytes, is_limited } = self.storage.place {
            for kind in if is_limited { &["requests", "limits"][..] } else { &["requests"] } {
                put_at(&mut container, &["resources", kind], "ephemeral-storage", format!("{}Mi", bytes >> 20).into());
            }
        }
        Ok(container)
    }

    /// The paths in Redis's container that the sidecar reads too.
    fn files(&self) -> impl Iterator<Item = &str> {
        let password = if let PasswordSource::File(path) = &self.server.password { Some(path.as_str()) } else { None };
        password.into_iter().chain(self.server.tls.iter().flat_map(|tls| [tls.cert, tls.key, tls.ca]))
    }

    fn data_mount(&self) -> Yaml {
        let mut mount = match self.storage.place {
            DataPlace::Claim(mount) => mount.clone(),
            DataPlace::Ephemeral { .. } => Yaml::map([("name", DATA_VOLUME.into())]),
        };
        mount.put("mountPath", Some(MOUNT.into()));
        mount
    }

    fn settings(&self) -> BTreeMap<String, String> {
        let Self { server, options, ports, .. } = self;
        let mut settings = example_settings();
        settings.remove("upstream.password_file");
        let mut set = |key: &str, value: &str| drop(settings.insert(key.to_owned(), value.to_owned()));
        // With a space before the port, an IPv6 address needs no brackets.
        let host = if server.binds_loopback { "127.0.0.1:" } else { "$(POD_ADDRESS) " };
        set("upstream.address", &format!("{host}{}", ports.redis));
        set("downstream.listen", &format!("[::]:{}", ports.sidecar));
        set("admin.listen", &format!("[::]:{}", ports.admin));
        set("storage.dir", DATA);
        set("storage.backlog_size", &size_text(self.storage.backlog));
        // With nothing to start from, coming back empty is what such a master is meant to do.
        if !self.storage.is_persistent && !self.prepares() {
            set("guard.mode", "follow");
        }
        match &server.password {
            PasswordSource::File(path) => set("upstream.password_file", path),
            PasswordSource::Literal(password) => set("upstream.password", password),
            PasswordSource::Inherited(name) => set("upstream.password", &format!("$({name})")),
            PasswordSource::None | PasswordSource::Reference(_) => {}
        }
        if let Some(tls) = &server.tls {
            for side in ["upstream", "downstream"] {
                set(&format!("{side}.tls.cert_file"), tls.cert);
                set(&format!("{side}.tls.key_file"), tls.key);
            }
            set("upstream.tls.ca_file", tls.ca);
            // Redis checks no names either, and a node's certificate seldom has 127.0.0.1.
            set("upstream.tls.verify", "ca");
            if tls.asks_clients {
                set("downstream.tls.client_ca_file", tls.ca);
            }
        }
        let given = [
            ("upstream.username", &options.username),
            ("archive.url", &options.archive),
            ("archive.endpoint", &options.archive_endpoint),
        ];
        given.iter().for_each(|(key, value)| value.iter().for_each(|value| set(key, value)));
        options.set.iter().for_each(|(key, value)| set(key, value));
        settings
    }

    fn variables(&self, mounts: &[Yaml]) -> Vec<Yaml> {
        let settings = self.settings();
        let texts = settings.values().map(String::as_str).chain(mounts.iter().map(|mount| mount["subPathExpr"].text()));
        let mut variables = self.variables_used_in(&String::from_iter(texts));
        let from = |name: &str, source| Yaml::map([("name", name.into()), ("valueFrom", source)]);
        if !self.server.binds_loopback {
            variables.push(from(
                "POD_ADDRESS",
                Yaml::map([("fieldRef", Yaml::map([("fieldPath", "status.podIP".into())]))]),
            ));
        }
        if let PasswordSource::Reference(source) = &self.server.password {
            variables.push(from(&variable_name("upstream.password"), source.clone()));
        }
        variables.extend(settings.iter().map(|(key, value)| variable(&variable_name(key), value)));
        variables
    }

    /// Those of Redis's variables that the text refers to as `$(NAME)`.
    fn variables_used_in(&self, text: &str) -> Vec<Yaml> {
        let is_used = |variable: &&Yaml| text.contains(&format!("$({})", variable["name"].text()));
        self.workload.redis["env"].items().iter().filter(is_used).cloned().collect()
    }

    fn variable_sources(&self) -> Option<Yaml> {
        let mut sources = match self.server.password {
            PasswordSource::Inherited(_) => self.workload.redis["envFrom"].items().to_vec(),
            _ => Vec::new(),
        };
        let secret = self.options.archive_secret.as_deref();
        sources.extend(secret.map(|name| Yaml::map([("secretRef", Yaml::map([("name", name.into())]))])));
        (!sources.is_empty()).then_some(Yaml::List(sources))
    }

    fn rules(&self) -> Yaml {
        let family = |network: &PeerNetwork| if network.address.is_ipv4() { "ip" } else { "ip6" };
        let mut sources = Vec::from_iter(
            self.options.peers.iter().map(|it| format!("{} saddr {}/{} ", family(it), it.address, it.prefix)),
        );
        if sources.is_empty() {
            sources.push(String::new());
        }
        let mut rules = String::new();
        for line in RULES.lines().filter(|line| !line.trim_start().starts_with('#')) {
            for source in sources.iter().take(if line.contains("$peers") { usize::MAX } else { 1 }) {
                rules.extend([&line.replace("$peers ", source), "\n"]);
            }
        }
        let rules = rules
            .replace("$redis_port", &self.ports.redis.to_string())
            .replace("$sidecar_port", &self.ports.sidecar.to_string())
            .replace("$own_group", &GROUP.to_string());
        let mut container = template(RULES_CONTAINER, "psync-proxy-rules");
        container.put("image", Some(self.options.rules_image().into()));
        container.put("command", Some(list(&["nft"])));
        container.put("args", Some(list(&[&rules])));
        container.put("envFrom", None);
        container
    }

    /// An init container that makes the sidecar's directory, since a Redis that starts as root may have a claim that
    /// only root can write.
    fn directory_maker(&self) -> Yaml {
        // The official entry point takes over a new claim only if it finds nothing else there.
        let root = if self.workload.redis["command"].is_null() { MOUNT } else { "" };
        let script = format!("mkdir -p {DATA} && chown {} {DATA} {root}", self.server.user);
        let mount = self.data_mount();
        let mut container = template(RULES_CONTAINER, "psync-proxy-rules");
        let variables = self.variables_used_in(mount["subPathExpr"].text());
        container.put("name", Some("psync-proxy-directory".into()));
        container.put("image", Some(self.workload.redis["image"].clone()));
        container.put("command", Some(list(&["sh", "-c", script.trim_end()])));
        container.put("args", None);
        container.put("envFrom", None);
        container.put("env", (!variables.is_empty()).then_some(Yaml::List(variables)));
        container.put("volumeMounts", Some(Yaml::List(vec![mount])));
        put_at(&mut container, &["securityContext", "capabilities"], "add", list(&["CHOWN", "DAC_OVERRIDE"]));
        container
    }

    /// `prepare` replays in a server of Redis's own version, so it runs in Redis's image, from a copy of the program.
    fn preparation(&self, sidecar: &Yaml) -> Result<[Yaml; 2], Unsuitable> {
        let program = Yaml::map([("name", PROGRAM_VOLUME.into()), ("mountPath", PROGRAM_DIR.into())]);
        let mut copy = Yaml::map([
            ("name", "psync-proxy-copy".into()),
            ("image", sidecar["image"].clone()),
            ("args", list(&["copy-binary", "--with-roots", PROGRAM_DIR])),
            ("resources", sidecar["resources"].clone()),
            ("securityContext", sidecar["securityContext"].clone()),
        ]);
        let mut prepare = copy.clone();
        copy.put("volumeMounts", Some(Yaml::List(vec![program.clone()])));

        let dir = data_directory(self.workload, self.directives).ok_or(Unsuitable::DataDirectory)?;
        let data = self.workload.mount_of(dir).ok_or(Unsuitable::DataDirectory)?;
        let mut command = vec![format!("{PROGRAM_DIR}/psync-proxy"), "prepare".to_owned(), format!("--dir={dir}")];
        command.extend(self.directives.is_on("appendonly").then(|| "--appendonly".to_owned()));
        for name in ["dbfilename", "appendfilename"] {
            command.extend(self.directives.value(name).map(|value| format!("--{name}={value}")));
        }
        let modules = self.directives.all("loadmodule").map(|values| values.join(" "));
        command.extend(modules.filter(|it| !it.contains('$')).map(|it| format!("--server-arg=--loadmodule {it}")));
        let others = sidecar["volumeMounts"].items().iter().filter(|mount| mount_path(mount) != mount_path(data));
        let mounts = Vec::from_iter(others.cloned().chain([data.clone(), program]));
        let mut variables = self.variables(&mounts);
        variables.push(variable("TMPDIR", PROGRAM_DIR));
        variables.push(variable("SSL_CERT_FILE", &format!("{PROGRAM_DIR}/{}", super::ROOTS_FILE)));
        prepare.put("name", Some("psync-proxy-prepare".into()));
        prepare.put("image", Some(self.workload.redis["image"].clone()));
        prepare.put("args", None);
        prepare.put("command", Some(Yaml::List(command.into_iter().map(Yaml::from).collect())));
        prepare.put("env", Some(Yaml::List(variables)));
        prepare.put("envFrom", self.variable_sources());
        prepare.put("resources", self.workload.redis.get("resources").cloned());
        prepare.put("volumeMounts", Some(Yaml::List(mounts)));
        Ok([copy, prepare])
    }
}

/// An init container of one of the examples' patches.
fn template(patch: &str, name: &str) -> Yaml {
    let documents = yaml::read(patch.as_bytes()).expect("the examples are YAML");
    documents[0]["spec"]["template"]["spec"]["initContainers"].named(name).clone()
}

fn example_settings() -> BTreeMap<String, String> {
    let tables: BTreeMap<String, toml::Table> = toml::from_str(SETTINGS).expect("the examples' settings are TOML");
    let text = |value: &toml::Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    let keys = tables.iter().flat_map(|(table, keys)| keys.iter().map(move |(key, value)| (table, key, value)));
    keys.map(|(table, key, value)| (format!("{table}.{key}"), text(value))).collect()
}

/// Does nothing if there is no map at the path.
fn put_at(root: &mut Yaml, path: &[&str], key: &str, value: Yaml) {
    if let Some(map) = path.iter().try_fold(root, |map, key| map.get_mut(key)) {
        map.put(key, Some(value));
    }
}

fn variable(name: &str, value: &str) -> Yaml {
    Yaml::map([("name", name.into()), ("value", value.into())])
}

fn list(words: &[&str]) -> Yaml {
    Yaml::List(words.iter().map(|&word| word.into()).collect())
}
