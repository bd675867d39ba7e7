//! What the manifests say about Redis's configuration, in the terms of redis.conf.
//!
//! The sources, from the weakest: the ConfigMaps and scripts of Redis's container and of the init containers, the
//! variables that Bitnami's images read, Redis's arguments, and `--directive`. Scripts are read, never run.

use super::options::InjectOptions;
use super::workload::{Workload, words};

/// Bitnami's variables, each with the directive that it sets. Each name follows `REDIS_` or `VALKEY_`.
const VARIABLES: [(&str, &str); 12] = [
    ("PORT_NUMBER", "port"),
    ("PORT", "port"),
    ("TLS_PORT_NUMBER", "tls-port"),
    ("TLS_PORT", "tls-port"),
    ("TLS_ENABLED", "tls-replication"),
    ("TLS_CERT_FILE", "tls-cert-file"),
    ("TLS_KEY_FILE", "tls-key-file"),
    ("TLS_CA_FILE", "tls-ca-cert-file"),
    ("TLS_AUTH_CLIENTS", "tls-auth-clients"),
    ("DATA_DIR", "dir"),
    ("AOF_ENABLED", "appendonly"),
    ("NODES", "cluster-nodes"),
];

pub struct Directives<'a> {
    workload: Workload<'a>,
    /// Each line has a directive's name and then its values. A later line beats an earlier one.
    lines: Vec<Vec<&'a str>>,
    /// The ConfigMaps that are mounted, and not in the input.
    pub unseen: Vec<&'a str>,
}

impl<'a> Directives<'a> {
    pub fn gather(workload: Workload<'a>, options: &'a InjectOptions) -> Self {
        let (mut lines, mut unseen) = (Vec::new(), Vec::new());
        let writers = workload.pod["initContainers"].items().iter().filter(|init| init["restartPolicy"].is_null());
        for container in writers.chain([workload.redis]) {
            let (files, missing) = workload.config_files(container);
            unseen.extend(missing);
            let files = files.into_iter().filter(|(name, _)| !name.contains("sentinel") && !name.contains("haproxy"));
            let scripts = words(container).filter(|word| word.contains(char::is_whitespace));
            for text in files.map(|(_, text)| text).chain(scripts) {
                text.lines().for_each(|line| read_line(line, &mut lines));
            }
        }
        for (suffix, name) in VARIABLES {
            lines.extend(
                conventional(suffix).iter().filter_map(|variable| Some(vec![name, workload.variable(variable)?])),
            );
        }
        // An argument is one word whatever it holds, except for an option with its value, as in "--port 7000".
        let arguments = words(workload.redis).flat_map(|word| match word.split_once(' ') {
            Some((option, value)) if option.starts_with("--") => vec![option, value],
            _ => vec![word],
        });
        read_options(arguments, &mut lines);
        lines.extend(options.directive.iter().map(|(name, value)| vec![name.as_str(), value]));
        Self { workload, lines, unseen }
    }

    /// The values of each line with this name, as they are written, from the strongest.
    pub fn all(&self, name: &str) -> impl Iterator<Item = &[&'a str]> {
        let lines = self.lines.iter().rev().filter_map(|line| line.split_first());
        lines.filter(move |(found, _)| found.eq_ignore_ascii_case(name)).map(|(_, values)| values)
    }

    /// The strongest value that can be told without running anything.
    pub fn value(&self, name: &str) -> Option<&'a str> {
        self.all(name).find_map(|values| self.expand(values.first()?))
    }

    pub fn expand(&self, word: &'a str) -> Option<&'a str> {
        let value = variable_in(word).map_or(Some(word), |name| self.workload.variable(name))?;
        (!value.contains(['$', '`'])).then_some(value)
    }

    pub fn is_on(&self, name: &str) -> bool {
        self.value(name).is_some_and(|value| ["yes", "true"].iter().any(|word| value.eq_ignore_ascii_case(word)))
    }

    pub fn mentions(&self, names: &[&str]) -> bool {
        names.iter().any(|name| self.all(name).next().is_some())
    }

    pub fn is_cluster(&self) -> bool {
        self.is_on("cluster-enabled") || self.mentions(&["cluster-nodes"])
    }
}

pub fn conventional(suffix: &str) -> [String; 2] {
    ["REDIS", "VALKEY"].map(|server| format!("{server}_{suffix}"))
}

/// The name in `$NAME`, `${NAME}` or `$(NAME)`.
pub fn variable_in(word: &str) -> Option<&str> {
    let rest = word.strip_prefix('$')?;
    let inside = |open, close| rest.strip_prefix(open)?.strip_suffix(close);
    let name = inside('{', '}').or_else(|| inside('(', ')')).unwrap_or(rest);
    (!name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')).then_some(name)
}

/// Takes a line of redis.conf, a script's `echo` of one, or the options in a script's command.
fn read_line<'a>(line: &'a str, lines: &mut Vec<Vec<&'a str>>) {
    let line = line.trim();
    if line.starts_with('#') {
        return;
    }
    let tokens = split(line);
    match *tokens {
        ["echo" | "printf", text, ..] if text.contains(' ') => lines.push(split(text)),
        ["echo", ref rest @ ..] => lines.push(rest.to_vec()),
        _ if line.contains("-cli ") && !line.contains("-server ") => {}
        _ => {
            read_options(tokens.iter().copied(), lines);
            lines.push(tokens);
        }
    }
}

fn read_options<'a>(words: impl Iterator<Item = &'a str>, lines: &mut Vec<Vec<&'a str>>) {
    let first = lines.len();
    for word in words {
        match (word.strip_prefix("--"), lines[first..].last_mut()) {
            (Some(name), _) => lines.push(vec![name]),
            (None, Some(line)) => line.push(word),
            (None, None) => {}
        }
    }
}

/// Splits at white space, and takes what is between quotes as one word.
fn split(line: &str) -> Vec<&str> {
    let mut tokens = Vec::new();
    let mut rest = line.trim_start();
    while let Some(first) = rest.chars().next() {
        let is_quote = |c| c == '"' || c == '\'';
        let (token, after) = if is_quote(first) {
            rest[1..].split_once(first).unwrap_or((&rest[1..], ""))
        } else {
            rest.split_at(rest.find(|c: char| c.is_whitespace() || is_quote(c)).unwrap_or(rest.len()))
        };
        tokens.push(token);
        rest = after.trim_start();
    }
    tokens
}
