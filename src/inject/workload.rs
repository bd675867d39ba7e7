//! A StatefulSet whose pods run Redis: which container that is, and what it has mounted.

use super::error::Unsuitable;
use super::options::InjectOptions;
use super::yaml::Yaml;

pub const POD: &str = "spec/template/spec";
const SENTINEL_PORT: u16 = 26379;

#[derive(Clone, Copy)]
pub struct Workload<'a> {
    pub object: &'a Yaml,
    pub pod: &'a Yaml,
    /// Redis's container.
    pub redis: &'a Yaml,
    /// The whole input.
    pub objects: &'a [Yaml],
}

impl<'a> Workload<'a> {
    /// `None` if no container runs Redis.
    pub fn find(object: &'a Yaml, objects: &'a [Yaml], options: &InjectOptions) -> Result<Option<Self>, Unsuitable> {
        let pod = &object["spec"]["template"]["spec"];
        let containers = pod["containers"].items();
        let rank = |container: &Yaml| match &options.container {
            Some(name) => u8::from(container["name"].text() == name),
            None => Workload { object, pod, redis: container, objects }.likelihood(container),
        };
        let best = containers.iter().map(rank).max().unwrap_or(0);
        match *Vec::from_iter(containers.iter().filter(|container| best > 0 && rank(container) == best)) {
            [] => Ok(None),
            [redis] => Ok(Some(Self { object, pod, redis, objects })),
            ref several => Err(Unsuitable::SeveralServers(
                Vec::from_iter(several.iter().map(|container| container["name"].text())).join(" and "),
            )),
        }
    }

    /// How likely it is that `container` runs Redis. Helpers often run in Redis's image, so the image alone proves
    /// little.
    fn likelihood(&self, container: &Yaml) -> u8 {
        const TOOLS: [&str; 7] = ["exporter", "insight", "commander", "operator", "proxy", "shake", "admin"];
        let image = image_name(container);
        let has_image = ["redis", "valkey"].iter().any(|name| image.contains(name))
            && !TOOLS.iter().any(|tool| image.contains(tool));
        let has_port = container["ports"].items().iter().any(|port| {
            port["containerPort"].integer() == Some(6379)
                || ["redis", "valkey"].iter().any(|n| port["name"].text().contains(n))
        });
        let names_server = |text: &str| text.split(|c: char| c.is_whitespace() || ";&\"'".contains(c)).any(is_server);
        let runs_script_that_does = || {
            let (files, _) = self.config_files(container);
            let is_run = |file: &str| words(container).any(|word| word.contains(&format!("/{file}")));
            files.iter().any(|(name, text)| is_run(name) && names_server(text))
        };
        if is_sentinel(container) {
            0
        } else if words(container).any(names_server) || runs_script_that_does() {
            3
        } else if has_image && has_port {
            2
        } else {
            u8::from(has_image && container["command"].is_null())
        }
    }

    pub fn all_containers(&self) -> impl Iterator<Item = &'a Yaml> + use<'a> {
        self.pod["initContainers"].items().iter().chain(self.pod["containers"].items())
    }

    /// Helm leaves the namespace out of some objects, which then get the release's.
    pub fn shares_namespace(&self, other: &Yaml) -> bool {
        let [ours, theirs] = [self.object, other].map(|object| object["metadata"]["namespace"].text());
        ours == theirs || ours.is_empty() || theirs.is_empty()
    }

    /// Another object of the input.
    pub fn neighbour(&self, kind: &str, name: &str) -> Option<&'a Yaml> {
        let is_it = |other: &&Yaml| other["kind"].text() == kind && other["metadata"]["name"].text() == name;
        self.objects.iter().filter(is_it).find(|other| self.shares_namespace(other))
    }

    pub fn volume(&self, mount: &Yaml) -> &'a Yaml {
        self.pod["volumes"].named(mount["name"].text())
    }

    /// The names and texts in the ConfigMaps that a container mounts, and the ConfigMaps that the input lacks.
    pub fn config_files(&self, container: &Yaml) -> (Vec<(&'a str, &'a str)>, Vec<&'a str>) {
        let (mut files, mut unseen) = (Vec::new(), Vec::new());
        for volume in container["volumeMounts"].items().iter().map(|mount| self.volume(mount)) {
            let sources = std::iter::once(volume).chain(volume["projected"]["sources"].items());
            for name in sources.map(|source| source["configMap"]["name"].text()).filter(|name| !name.is_empty()) {
                match self.neighbour("ConfigMap", name) {
                    Some(map) => files.extend(map["data"].entries().map(|(name, text)| (name, text.text()))),
                    None => unseen.push(name),
                }
            }
        }
        (files, unseen)
    }

    /// The mount of Redis's container that holds a path.
    pub fn mount_of(&self, path: &str) -> Option<&'a Yaml> {
        let holds =
            |mount: &&Yaml| !mount_path(mount).is_empty() && std::path::Path::new(path).starts_with(mount_path(mount));
        self.redis["volumeMounts"].items().iter().filter(holds).max_by_key(|mount| mount_path(mount).len())
    }

    /// A field of a container's security context, or else of the pod's.
    pub fn security(&self, container: &'a Yaml, field: &str) -> &'a Yaml {
        let own = &container["securityContext"][field];
        if own.is_null() { &self.pod["securityContext"][field] } else { own }
    }

    /// The value of one of Redis's variables, if the input spells it out.
    pub fn variable(&self, name: &str) -> Option<&'a str> {
        let variable = self.redis["env"].named(name);
        let from_map = |map: &Yaml, key| self.neighbour("ConfigMap", map["name"].text())?["data"].get(key);
        let reference = &variable["valueFrom"]["configMapKeyRef"];
        let value = match variable {
            Yaml::Map(_) => variable.get("value").or_else(|| from_map(reference, reference["key"].text())),
            _ => self.redis["envFrom"].items().iter().rev().find_map(|from| from_map(&from["configMapRef"], name)),
        };
        value.map(Yaml::text)
    }

    /// The lowest port from `wanted` on that the pod has no other use for.
    pub fn free_port(&self, wanted: u16, taken: &[u16]) -> u16 {
        let is_free = |port: &u16| !taken.contains(port) && !self.all_containers().flat_map(ports).any(|p| p == *port);
        (wanted..u16::MAX).find(is_free).unwrap_or(wanted)
    }
}

pub fn mount_path(mount: &Yaml) -> &str {
    mount["mountPath"].text().trim_end_matches('/')
}

/// A container's command and arguments.
pub fn words(container: &Yaml) -> impl Iterator<Item = &str> {
    container["command"].items().iter().chain(container["args"].items()).map(Yaml::text)
}

pub fn ports(container: &Yaml) -> impl Iterator<Item = u16> {
    container["ports"].items().iter().filter_map(|port| port["containerPort"].integer())
}

pub fn is_server(word: &str) -> bool {
    matches!(file_name(word), "redis-server" | "valkey-server")
}

pub fn is_sentinel(container: &Yaml) -> bool {
    let is_its_file = |word: &str| file_name(word).contains("sentinel") && word.contains('/');
    let all_words = || words(container).flat_map(str::split_whitespace);
    let program = words(container).next().map(file_name);
    matches!(program, Some("redis-sentinel" | "valkey-sentinel"))
        || image_name(container).ends_with("-sentinel")
        || all_words().any(|word| word == "--sentinel")
        || ports(container).eq([SENTINEL_PORT])
        || (ports(container).next().is_none() && all_words().any(is_its_file))
}

/// The image's name, with neither registry nor tag.
fn image_name(container: &Yaml) -> &str {
    file_name(container["image"].text()).split([':', '@']).next().unwrap_or_default()
}

fn file_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}
