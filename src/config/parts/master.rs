//! How the master is found, and the login for it, which its URL may carry.

use super::login::{self, LoginKeys};
use crate::config::address::{Address, REDIS_PORT, SENTINEL_PORT, Url};
use crate::config::error::Result;
use crate::config::field::{Field, Form, Key};
use crate::config::kinds::word;
use crate::config::normal_form::NormalForm;
use crate::config::types::{Credentials, Master, Sentinel};
use crate::config::values::{Entry, Values};

const UPSTREAM: &str = "upstream";
const ADDRESS: &str = "upstream.address";
const SENTINEL: &str = "upstream.sentinel";
const SENTINELS: &str = "upstream.sentinel.addresses";
const MASTER_NAME: &str = "upstream.sentinel.master_name";

/// What the highest source says, with the entry that says it.
enum Chosen<'a> {
    Nothing,
    Url(&'a Entry, Url),
    Sentinels(&'a Entry, Vec<Url>),
}

fn chosen(values: &Values) -> Result<Chosen<'_>> {
    // A Sentinel password in the environment does not by itself overrule an address.
    let sentinel = [SENTINELS, MASTER_NAME, SENTINEL].into_iter().find_map(|key| values.get(key));
    Ok(match Values::either(values.get(ADDRESS), sentinel)? {
        None => Chosen::Nothing,
        Some(entry) if entry.key == ADDRESS => {
            Chosen::Url(entry, Url::parse(entry.text()?, REDIS_PORT).map_err(|error| entry.error(error))?)
        }
        Some(entry) => {
            Chosen::Sentinels(entry, values.parse(SENTINELS, |list| urls(list, SENTINEL_PORT))?.unwrap_or_default())
        }
    })
}

pub(super) fn has_tls_url(values: &Values) -> Result<bool> {
    Ok(match chosen(values)? {
        Chosen::Nothing => false,
        Chosen::Url(_, url) => url.tls,
        Chosen::Sentinels(_, urls) => urls.iter().any(|url| url.tls),
    })
}

pub(super) fn urls(entry: &Entry, default_port: u16) -> Result<Vec<Url>> {
    entry.list(|text| Url::parse(text, default_port)?.without_credentials())
}

pub(super) fn texts(addresses: &[Address]) -> Vec<String> {
    addresses.iter().map(Address::to_string).collect()
}

/// `upstream.address`, or the table `upstream.sentinel`.
pub struct MasterKeys;

impl Field<Master> for MasterKeys {
    fn keys(&self, _: &str) -> Vec<Key> {
        let own =
            [Key::new(ADDRESS, Form::Text), Key::new(SENTINELS, Form::Addresses), Key::new(MASTER_NAME, Form::Word)];
        own.into_iter().chain(login::keys(SENTINEL)).collect()
    }

    fn read(&self, values: &Values, _: &str, default: Master) -> Result<Master> {
        let (table, urls) = match chosen(values)? {
            Chosen::Nothing => return Ok(default),
            Chosen::Url(_, url) => return Ok(Master::At(url.address)),
            Chosen::Sentinels(table, urls) => (table, urls),
        };
        let missing = |key, remedy| table.origin.error(key, format!("missing; {remedy}"));
        if urls.is_empty() {
            return Err(missing(SENTINELS, "list the Sentinels, like [\"sentinel-0:26379\"]"));
        }
        let master_name = values.parse(MASTER_NAME, |entry| word().parse(entry))?;
        Ok(Master::Sentinel(Sentinel {
            addresses: urls.into_iter().map(|url| url.address).collect(),
            master_name: master_name.ok_or_else(|| missing(MASTER_NAME, "give the name from `sentinel monitor`"))?,
            credentials: LoginKeys::read(values, SENTINEL)?.credentials(None)?,
        }))
    }

    fn print(&self, master: &Master, _: &str, out: &mut NormalForm) {
        match master {
            Master::At(address) => out.set(ADDRESS, address.to_string()),
            Master::Sentinel(sentinel) => {
                out.open_table(SENTINEL);
                out.set(SENTINELS, texts(&sentinel.addresses));
                out.set(MASTER_NAME, sentinel.master_name.as_str());
                login::print(SENTINEL, sentinel.credentials.as_ref(), out);
            }
        }
    }
}

pub struct UpstreamLogin;

impl Field<Option<Credentials>> for UpstreamLogin {
    fn keys(&self, _: &str) -> Vec<Key> {
        login::keys(UPSTREAM)
    }

    fn read(&self, values: &Values, _: &str, default: Option<Credentials>) -> Result<Option<Credentials>> {
        let mut login = LoginKeys::read(values, UPSTREAM)?;
        if let Chosen::Url(entry, url) = chosen(values)? {
            login.merge_url(entry, &url)?;
        }
        login.credentials(default.as_ref())
    }

    fn print(&self, credentials: &Option<Credentials>, _: &str, out: &mut NormalForm) {
        login::print(UPSTREAM, credentials.as_ref(), out);
    }
}
