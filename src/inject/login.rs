//! Finds the password with which the sidecar logs in to its Redis.
//!
//! The sidecar gets it from where Redis does, so that both see a change alike. No Secret's content is ever read.

use super::directives::{Directives, conventional, variable_in};
use super::error::Unsuitable;
use super::options::InjectOptions;
use super::workload::Workload;
use super::yaml::Yaml;

/// The keys under which charts keep the default user's password.
const SECRET_KEYS: [&str; 5] = ["default-password", "default", "redis-password", "valkey-password", "password"];

pub enum PasswordSource {
    None,
    /// The `valueFrom` of a variable.
    Reference(Yaml),
    /// The `value` of a variable.
    Literal(String),
    /// A variable that comes with Redis's `envFrom`.
    Inherited(String),
    /// A path in Redis's container.
    File(String),
}

impl PasswordSource {
    pub fn find(workload: Workload, directives: &Directives, options: &InjectOptions) -> Result<Self, Unsuitable> {
        let user = options.username.as_deref().unwrap_or("default");
        let rules = directives.all("user").find(|line| line.first() == Some(&user));
        if rules.is_some_and(lacks_rights) {
            return Err(Unsuitable::Rights(user.to_owned()));
        }
        if let Some((name, key)) = &options.password_secret {
            return Ok(Self::secret(name, key));
        }
        if options.no_password || rules.is_some_and(|rules| rules.contains(&"nopass")) {
            return Ok(Self::None);
        }
        let given = directives.all("requirepass").find_map(|values| values.first().copied());
        let usual = [conventional("PASSWORD_FILE"), conventional("PASSWORD")].concat();
        let for_clients = ["REDISCLI_AUTH", "VALKEYCLI_AUTH", "AUTH"];
        let in_variable = |name: &str| Self::in_variable(workload, name);
        let found = given
            .and_then(variable_in)
            .and_then(in_variable)
            .or_else(|| Some(Self::File(file_in(given?)?.to_owned())))
            // A password that is written out beside one of these variables is only a placeholder.
            .or_else(|| usual.iter().map(String::as_str).chain(for_clients).find_map(in_variable))
            .or_else(|| Self::spelt_out(workload, given?))
            .or_else(|| Self::in_mounted_secret(workload));
        if let Some(found) = found {
            return Ok(found);
        }
        let mut volumes = workload.redis["volumeMounts"].items().iter().map(|mount| workload.volume(mount));
        let doubt = if workload.variable("ALLOW_EMPTY_PASSWORD") == Some("yes") {
            None
        } else if rules.is_some() || directives.mentions(&["requirepass", "aclfile", "masterauth", "primaryauth"]) {
            Some("its configuration has one that is in no variable, or an ACL".to_owned())
        } else if let Some(name) = directives.unseen.first() {
            Some(format!("the input lacks the ConfigMap {name}"))
        } else if !directives.mentions(&["tls-cert-file"]) && volumes.any(|volume| !volume["secret"].is_null()) {
            Some("Redis mounts a Secret that may hold it".to_owned())
        } else {
            has_secret_variables(workload).then(|| "Redis gets variables from a Secret".to_owned())
        };
        doubt.map_or(Ok(Self::None), |doubt| Err(Unsuitable::Password(doubt)))
    }

    fn secret(name: &str, key: &str) -> Self {
        Self::Reference(Yaml::map([("secretKeyRef", Yaml::map([("name", name.into()), ("key", key.into())]))]))
    }

    fn in_variable(workload: Workload, name: &str) -> Option<Self> {
        let variable = workload.redis["env"].named(name);
        let mut secrets = workload.redis["envFrom"].items().iter().map(|from| from["secretRef"]["name"].text());
        match workload.variable(name) {
            Some(path) if name.ends_with("_FILE") => Some(Self::File(path.to_owned())),
            _ if !variable["valueFrom"].is_null() => Some(Self::Reference(variable["valueFrom"].clone())),
            Some("") => None,
            Some(value) => Some(Self::Literal(value.to_owned())),
            None => secrets.find(|secret| has_key(workload, secret, name)).map(|secret| Self::secret(secret, name)),
        }
    }

    fn spelt_out(workload: Workload, given: &str) -> Option<Self> {
        match variable_in(given) {
            Some(name) => (!workload.redis["envFrom"].items().is_empty()).then(|| Self::Inherited(name.to_owned())),
            None if given.is_empty() => Some(Self::None),
            // A script could make anything of these characters, and an init container may replace a placeholder.
            None if given.contains(['$', '`', '\\', '%', ';']) || has_secret_variables(workload) => None,
            None => Some(Self::Literal(given.to_owned())),
        }
    }

    /// A Secret that only an init container mounts counts too, since that may write the ACL file.
    fn in_mounted_secret(workload: Workload) -> Option<Self> {
        let users = workload.pod["initContainers"].items().iter().chain([workload.redis]);
        let mounts = users.flat_map(|container| container["volumeMounts"].items());
        let secrets = Vec::from_iter(mounts.map(|mount| &workload.volume(mount)["secret"]));
        SECRET_KEYS.iter().find_map(|key| {
            let is_listed = |secret: &Yaml| secret["items"].items().iter().any(|item| item["key"].text() == *key);
            let found = secrets.iter().find(|it| is_listed(it) || has_key(workload, it["secretName"].text(), key))?;
            Some(Self::secret(found["secretName"].text(), key))
        })
    }

    pub fn describe(&self) -> String {
        match self {
            Self::None => "no password".to_owned(),
            Self::Reference(from) => match from.get("secretKeyRef") {
                Some(it) => format!("the password in the Secret {}, key {}", it["name"].text(), it["key"].text()),
                None => "the password in a ConfigMap".to_owned(),
            },
            Self::Literal(_) => "a password that the manifests spell out".to_owned(),
            Self::Inherited(name) => format!("the password in the variable {name}"),
            Self::File(path) => format!("the password in {path}"),
        }
    }
}

fn has_key(workload: Workload, secret: &str, key: &str) -> bool {
    let has_it = |secret: &Yaml| secret["data"].get(key).or(secret["stringData"].get(key)).is_some();
    workload.neighbour("Secret", secret).is_some_and(has_it)
}

fn has_secret_variables(workload: Workload) -> bool {
    workload.pod["initContainers"].items().iter().chain([workload.redis]).any(|container| {
        container["env"].items().iter().any(|variable| !variable["valueFrom"]["secretKeyRef"].is_null())
            || container["envFrom"].items().iter().any(|from| !from["secretRef"].is_null())
    })
}

/// The path in `$(cat /path)` or `$(< /path)`.
fn file_in(word: &str) -> Option<&str> {
    let command = word.strip_prefix("$(")?.strip_suffix(')')?;
    let path = command.strip_prefix("cat ").or(command.strip_prefix('<'))?.trim();
    (path.starts_with('/') && !path.contains([' ', '$'])).then_some(path)
}

/// Judges only a line of an ACL file that is written out in full.
fn lacks_rights(rules: &[&str]) -> bool {
    let has_command = |command: &str, categories: &[&str]| {
        let covers = |name: &str| name == command || name == "@all" || categories.contains(&name);
        let last = rules.iter().rev().find(|rule| **rule == "allcommands" || rule.get(1..).is_some_and(covers));
        last.is_some_and(|rule| !rule.starts_with('-'))
    };
    let replication = ["@admin", "@slow", "@dangerous"];
    let has_all = has_command("psync", &replication)
        && has_command("replconf", &replication)
        && has_command("info", &replication[1..]);
    !rules.iter().any(|rule| rule.starts_with(['$', '%'])) && (!has_all || rules.contains(&"off"))
}
