//! Gathers values from the file, the environment and the flags, each overriding the one before.

use std::convert::Infallible;
use std::ffi::OsString;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::error::{Origin, Result};
use super::field::Field;
use super::file::Document;
use super::keys::{self, KEYS};
use super::kinds::Listener;
use super::parts::USERS;
use super::secret::Secret;
use super::settings::Config;
use super::text;
use super::values::{Raw, Values};

const ADMIN_LISTEN: &str = "admin.listen";

/// Short names for the variables that have a flag. Each beats the long name of its key.
const SHORT_VARIABLES: [(&str, &str); 3] = [
    ("PSYNC_PROXY_UPSTREAM", "upstream.address"),
    ("PSYNC_PROXY_LISTEN", "downstream.listen"),
    ("PSYNC_PROXY_DATA_DIR", "storage.dir"),
];

// The flags that say where settings come from. Clap would print a doc comment as the program's
// description. It parses none of the values either, since its errors would repeat a URL's password.
#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Settings")]
pub struct Sources {
    /// TOML file with the settings; variables and flags override it
    #[arg(long, short, global = true, value_name = "FILE")]
    #[arg(env = "PSYNC_PROXY_CONFIG", hide_env_values = true)]
    pub config: Option<PathBuf>,

    /// The master, as host:port or a redis:// or rediss:// URL [default: 127.0.0.1:6379]
    /// [env: PSYNC_PROXY_UPSTREAM]
    #[arg(long, global = true, value_name = "ADDR", value_parser = secret)]
    upstream: Option<Secret>,

    /// Where replicas connect [default: 127.0.0.1:6380] [env: PSYNC_PROXY_LISTEN]
    #[arg(long, global = true, value_name = "ADDR")]
    listen: Option<String>,

    /// Where metrics, health and status are served [default: 127.0.0.1:9380]
    /// [env: PSYNC_PROXY_ADMIN_LISTEN]
    #[arg(long, global = true, value_name = "ADDR")]
    admin_listen: Option<String>,

    /// Directory for the snapshot and the backlog [default: ./psync-proxy-data]
    /// [env: PSYNC_PROXY_DATA_DIR]
    #[arg(long, global = true, value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    data_dir: Option<String>,

    #[arg(skip)]
    file_had_text: Arc<AtomicBool>,
}

fn secret(text: &str) -> std::result::Result<Secret, Infallible> {
    Ok(Secret::new(text.to_owned()))
}

impl Sources {
    /// Reads every source, and every file that they name, anew. It blocks.
    pub fn load(&self) -> Result<Config> {
        self.load_with(|name| std::env::var_os(name))
    }

    /// `admin.listen` alone. A running proxy outlives a bad edit or an unreadable password file,
    /// and so must the commands that only talk to it. Fails if a mistake in the file may hide the key.
    pub fn admin_listen(&self) -> Result<SocketAddr> {
        let mut values = self.over(Values::default(), |name| std::env::var_os(name))?;
        if values.get(ADMIN_LISTEN).is_none() {
            values = self.file().or_else(|error| self.salvage(ADMIN_LISTEN).ok_or(error))?;
        }
        Listener.read(&values, ADMIN_LISTEN, Config::default().admin.listen)
    }

    /// Like `admin_listen`, but gives the default where a mistake in the file hides the key. That may be another
    /// proxy's port, so this is only for commands that change nothing.
    pub fn likely_admin_listen(&self) -> Result<SocketAddr> {
        let given = self.over(Values::default(), |name| std::env::var_os(name))?.get(ADMIN_LISTEN).is_some();
        match self.admin_listen() {
            Err(_) if !given && self.config.as_ref().is_some_and(|path| path.is_file()) => {
                Ok(Config::default().admin.listen)
            }
            found => found,
        }
    }

    pub(super) fn load_with(&self, environment: impl Fn(&str) -> Option<OsString>) -> Result<Config> {
        let values = self.over(self.file()?, environment)?;
        let config = Config::read(&values)?;
        config.validate().map_err(|error| match values.get(error.key()) {
            Some(entry) => error.at(&entry.origin),
            None => error,
        })?;
        Ok(config)
    }

    /// Lays the variables, then the flags, over `values`.
    fn over(&self, mut values: Values, environment: impl Fn(&str) -> Option<OsString>) -> Result<Values> {
        add_variables(&mut values, environment)?;
        for (flag, key, text) in [
            ("--upstream", "upstream.address", self.upstream.as_ref().map(Secret::expose)),
            ("--listen", "downstream.listen", self.listen.as_deref()),
            ("--admin-listen", ADMIN_LISTEN, self.admin_listen.as_deref()),
            ("--data-dir", "storage.dir", self.data_dir.as_deref()),
        ] {
            if let Some(text) = text {
                values.set(key, Origin::Flag(flag), Raw::Text(Secret::new(text.to_owned())));
            }
        }
        Ok(values)
    }

    fn salvage(&self, key: &'static str) -> Option<Values> {
        let path = self.config.clone()?;
        let text = Secret::new(text::read(&path).ok()?);
        Document::new(text.expose(), Origin::File { path, line: None }).salvage(key)
    }

    fn file(&self) -> Result<Values> {
        let Some(path) = &self.config else {
            return Ok(Values::default());
        };
        let origin = Origin::File { path: path.clone(), line: None };
        let text = text::read(path).map(Secret::new).map_err(|error| {
            let remedy = "point --config or PSYNC_PROXY_CONFIG at a readable TOML file";
            origin.error("", format!("cannot read the config file: {error}; {remedy}"))
        })?;
        // A file that is read while it is being rewritten may be empty, which would send the proxy to the default
        // master.
        let has_text = !text.expose().trim().is_empty();
        if self.file_had_text.fetch_or(has_text, Relaxed) && !has_text {
            let problem = "the file has become empty; write it again, or restart for the defaults";
            return Err(origin.error("", problem));
        }
        Document::new(text.expose(), origin).settings()
    }
}

fn add_variables(values: &mut Values, environment: impl Fn(&str) -> Option<OsString>) -> Result<()> {
    let long = KEYS.iter().map(|key| (keys::variable(key), *key));
    let short = SHORT_VARIABLES.map(|(name, key)| (name.to_owned(), key));
    for (name, key) in long.chain(short) {
        let Some(value) = environment(&name) else {
            continue;
        };
        let text = value.to_string_lossy();
        // Kubernetes sets `<SERVICE>_PORT=tcp://...` for every Service in the namespace.
        let injected =
            name.ends_with("_PORT") && ["tcp://", "udp://", "sctp://"].iter().any(|scheme| text.starts_with(scheme));
        if text.is_empty() || injected {
            continue;
        }
        let origin = Origin::Variable(name);
        let raw = match key {
            USERS => Document::new(text.trim(), origin.clone()).user_list()?,
            _ => Raw::Text(Secret::new(text.into_owned())),
        };
        values.set(key, origin, raw);
    }
    Ok(())
}
