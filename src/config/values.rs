//! Settings as they were written, each with its origin, and their conversion to types.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::path::{Path, PathBuf};

use super::error::{ConfigError, Origin, Result};
use super::secret::Secret;
use super::text;
use super::types::PemFile;

/// Numbers and booleans are kept as text, so that a file and a variable are parsed alike.
pub(super) enum Raw {
    Text(Secret),
    List(Vec<Entry>),
    Users(Vec<(Origin, Values)>),
    /// The table's header is there, which may mean something by itself.
    Table,
}

pub(super) struct Entry {
    pub key: &'static str,
    pub origin: Origin,
    pub raw: Raw,
}

#[derive(Default)]
pub(super) struct Values(BTreeMap<&'static str, Entry>);

impl Values {
    /// Replaces an earlier value, so sources are added in rising rank.
    pub fn set(&mut self, key: &'static str, origin: Origin, raw: Raw) {
        self.0.insert(key, Entry { key, origin, raw });
    }

    pub fn get(&self, key: &str) -> Option<&Entry> {
        self.0.get(key)
    }

    pub fn parse<T>(&self, key: &str, parse: impl FnOnce(&Entry) -> Result<T>) -> Result<Option<T>> {
        self.get(key).map(parse).transpose()
    }

    /// The table's header, or else any of its keys.
    pub fn table(&self, table: &str) -> Option<&Entry> {
        self.0.values().find(|entry| entry.key.starts_with(table))
    }

    /// Of two keys that exclude each other, the one from the higher source.
    pub fn either<'a>(a: Option<&'a Entry>, b: Option<&'a Entry>) -> Result<Option<&'a Entry>> {
        match (a, b) {
            (Some(a), Some(b)) if a.origin.rank() == b.origin.rank() => {
                Err(b.error(format!("{} is set too ({}); remove one of them", a.key, a.origin)))
            }
            _ => Ok(a.into_iter().chain(b).max_by_key(|entry| entry.origin.rank())),
        }
    }
}

impl Entry {
    pub fn error(&self, problem: impl Display) -> ConfigError {
        self.origin.error(self.key, problem)
    }

    /// The text exactly as written.
    pub fn secret(&self) -> Result<&Secret> {
        match &self.raw {
            Raw::Text(secret) if text::is_garbled(secret.expose()) => {
                Err(self.error("the value is not valid text; save it as UTF-8"))
            }
            Raw::Text(secret) => Ok(secret),
            _ => Err(self.error("this takes one value, not a list; remove the brackets")),
        }
    }

    pub fn text(&self) -> Result<&str> {
        match self.secret()?.expose().trim() {
            "" => Err(self.error("the value is empty; give one, or leave the setting out")),
            text => Ok(text),
        }
    }

    /// Parses the text, or says what was `expected`.
    pub fn convert<T>(&self, expected: &str, parse: impl FnOnce(&str) -> Option<T>) -> Result<T> {
        let text = self.text()?;
        parse(text).ok_or_else(|| {
            // A URL under the wrong key still holds its password.
            if text.contains(['@', ':', '=']) || text.len() > 40 {
                self.error(format!("the value is not valid; use {expected}"))
            } else {
                self.error(format!("{text:?} is not valid; use {expected}"))
            }
        })
    }

    /// Parses each item of a list, or of a text in which commas separate the items.
    pub fn list<T, E: Display>(&self, parse: impl Fn(&str) -> std::result::Result<T, E>) -> Result<Vec<T>> {
        let entries = match &self.raw {
            Raw::List(entries) => entries.as_slice(),
            _ => std::slice::from_ref(self),
        };
        let mut items = Vec::new();
        for entry in entries {
            for text in entry.secret()?.expose().split(',').filter(|text| !text.trim().is_empty()) {
                let position = items.len() + 1;
                let item = parse(text).map_err(|e| entry.error(format!("item {position}: {e}")))?;
                items.push(item);
            }
        }
        Ok(items)
    }

    /// A relative path in the file starts at the file's directory, so that the proxy and its
    /// subcommands agree wherever they are run.
    pub fn path(&self) -> Result<PathBuf> {
        let path = Path::new(self.text()?);
        match &self.origin {
            Origin::File { path: file, .. } if path.is_relative() => {
                std::path::absolute(file.with_file_name("").join(path))
                    .map_err(|e| self.error(format!("{e}; use an absolute path")))
            }
            _ => Ok(path.to_owned()),
        }
    }

    pub fn password_file(&self) -> Result<Secret> {
        let path = self.path()?;
        text::read_password_file(&path).map_err(|e| self.unreadable(&path, e, "the password"))
    }

    pub fn pem_file(&self) -> Result<PemFile> {
        if self.text()?.contains("-----BEGIN") {
            return Err(self.error("this takes a path, not PEM text; put the text in a file"));
        }
        let path = self.path()?;
        let contents = text::read(&path).map_err(|e| self.unreadable(&path, e, "PEM text"))?;
        Ok(PemFile { path, contents: Secret::new(contents) })
    }

    fn unreadable(&self, path: &Path, error: std::io::Error, content: &str) -> ConfigError {
        self.error(format!("cannot use {path:?}: {error}; name a readable file that holds {content}"))
    }
}
