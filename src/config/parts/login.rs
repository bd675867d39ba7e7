//! Puts a username and a password together from a table's keys, a password file or a URL.

use crate::config::address::Url;
use crate::config::error::Result;
use crate::config::field::{Form, Key};
use crate::config::normal_form::{HIDDEN, NormalForm};
use crate::config::secret::Secret;
use crate::config::types::Credentials;
use crate::config::values::{Entry, Values};

pub(super) fn keys(table: &str) -> Vec<Key> {
    ["username", "password", "password_file"].map(|name| Key::new(format!("{table}.{name}"), Form::Login)).into()
}

pub(super) fn print(table: &str, credentials: Option<&Credentials>, out: &mut NormalForm) {
    let Some(credentials) = credentials else { return };
    if let Some(username) = &credentials.username {
        out.set(&format!("{table}.username"), username.as_str());
    }
    out.set(&format!("{table}.password"), HIDDEN);
}

/// The halves of a login, each with the entry that gave it.
pub(super) struct LoginKeys<'a> {
    table: &'static str,
    username: Option<(&'a Entry, String)>,
    password: Option<(&'a Entry, Secret)>,
}

impl<'a> LoginKeys<'a> {
    pub fn read(values: &'a Values, table: &'static str) -> Result<Self> {
        // Templates leave an empty string where there is no value.
        let get = |name| {
            let entry = values.get(&format!("{table}.{name}"));
            entry.filter(|entry| !entry.secret().is_ok_and(|text| text.expose().is_empty()))
        };
        let username = match get("username") {
            Some(entry) => Some((entry, entry.text()?.to_owned())),
            None => None,
        };
        let password = match Values::either(get("password"), get("password_file"))? {
            Some(entry) if entry.key.ends_with("_file") => Some((entry, entry.password_file()?)),
            Some(entry) => Some((entry, entry.secret()?.clone())),
            None => None,
        };
        Ok(Self { table, username, password })
    }

    /// A URL's credentials rank as its source does.
    pub fn merge_url(&mut self, entry: &'a Entry, url: &Url) -> Result<()> {
        merge(&mut self.username, entry, url.username.clone())?;
        merge(&mut self.password, entry, url.password.clone())
    }

    /// `inherited` stands in for the whole pair, or for the password of a lone username.
    pub fn credentials(self, inherited: Option<&Credentials>) -> Result<Option<Credentials>> {
        let password = match (self.password, &self.username, inherited) {
            (Some((_, password)), ..) => password,
            (None, None, _) => return Ok(inherited.cloned()),
            (None, Some(_), Some(inherited)) => inherited.password.clone(),
            (None, Some((entry, _)), None) => {
                let table = self.table;
                let remedy = format!("set {table}.password or {table}.password_file");
                return Err(entry.error(format!("a username needs a password; {remedy}")));
            }
        };
        let username = self.username.map(|(_, name)| name).filter(|name| name != "default");
        Ok(Some(Credentials { username, password }))
    }
}

fn merge<'a, T>(half: &mut Option<(&'a Entry, T)>, url: &'a Entry, value: Option<T>) -> Result<()> {
    let Some(value) = value else { return Ok(()) };
    match half {
        Some((key, _)) if key.origin.rank() > url.origin.rank() => {}
        Some((key, _)) if key.origin.rank() == url.origin.rank() => {
            return Err(key.error(format!("the URL in {} gives this too; remove one of them", url.key)));
        }
        _ => *half = Some((url, value)),
    }
    Ok(())
}
