//! The two TLS tables, and the donors, whose URLs must agree with the upstream's table.

use super::master::{has_tls_url, texts, urls};
use crate::config::address::{Address, REDIS_PORT};
use crate::config::error::Result;
use crate::config::field::{Field, Form, Key};
use crate::config::kinds::host;
use crate::config::normal_form::NormalForm;
use crate::config::types::{DownstreamTls, Identity, PemFile, UpstreamTls};
use crate::config::values::{Entry, Values};

const CA_FILE: &str = "upstream.tls.ca_file";
const SERVER_NAME: &str = "upstream.tls.server_name";
const CLIENT_CA_FILE: &str = "downstream.tls.client_ca_file";

fn upstream_has_tls(values: &Values) -> Result<bool> {
    Ok(has_tls_url(values)? || values.table("upstream.tls").is_some())
}

pub struct UpstreamTlsKeys;

impl Field<Option<UpstreamTls>> for UpstreamTlsKeys {
    fn keys(&self, table: &str) -> Vec<Key> {
        let [cert, key] = identity_keys(table).map(|name| Key::new(name, Form::Text));
        vec![Key::new(CA_FILE, Form::Text), cert, key, Key::new(SERVER_NAME, Form::Host)]
    }

    fn read(&self, values: &Values, table: &str, default: Option<UpstreamTls>) -> Result<Option<UpstreamTls>> {
        if !upstream_has_tls(values)? {
            return Ok(default);
        }
        Ok(Some(UpstreamTls {
            identity: read_identity(values, table)?,
            ca: values.parse(CA_FILE, Entry::pem_file)?,
            server_name: values.parse(SERVER_NAME, |entry| host().parse(entry))?,
        }))
    }

    fn print(&self, tls: &Option<UpstreamTls>, table: &str, out: &mut NormalForm) {
        let Some(tls) = tls else { return };
        out.open_table(table);
        if let Some(ca) = &tls.ca {
            print_file(CA_FILE, ca, out);
        }
        if let Some(identity) = &tls.identity {
            print_identity(table, identity, out);
        }
        if let Some(name) = &tls.server_name {
            out.set(SERVER_NAME, name.as_str());
        }
    }
}

pub struct DownstreamTlsKeys;

impl Field<Option<DownstreamTls>> for DownstreamTlsKeys {
    fn keys(&self, table: &str) -> Vec<Key> {
        let [cert, key] = identity_keys(table).map(|name| Key::new(name, Form::Text));
        vec![cert, key, Key::new(CLIENT_CA_FILE, Form::Text)]
    }

    fn read(&self, values: &Values, table: &str, default: Option<DownstreamTls>) -> Result<Option<DownstreamTls>> {
        let Some(entry) = values.table(table) else { return Ok(default) };
        let problem = "TLS for replicas needs a certificate; set downstream.tls.cert_file and key_file";
        Ok(Some(DownstreamTls {
            identity: read_identity(values, table)?.ok_or_else(|| entry.error(problem))?,
            client_ca: values.parse(CLIENT_CA_FILE, Entry::pem_file)?,
        }))
    }

    fn print(&self, tls: &Option<DownstreamTls>, table: &str, out: &mut NormalForm) {
        let Some(tls) = tls else { return };
        out.open_table(table);
        print_identity(table, &tls.identity, out);
        if let Some(ca) = &tls.client_ca {
            print_file(CLIENT_CA_FILE, ca, out);
        }
    }
}

pub struct DonorKeys;

impl Field<Vec<Address>> for DonorKeys {
    fn keys(&self, key: &str) -> Vec<Key> {
        vec![Key::new(key, Form::Addresses)]
    }

    fn read(&self, values: &Values, key: &str, default: Vec<Address>) -> Result<Vec<Address>> {
        let Some(entry) = values.get(key) else { return Ok(default) };
        let urls = urls(entry, REDIS_PORT)?;
        if urls.iter().any(|url| url.tls) && !upstream_has_tls(values)? {
            return Err(entry.error("donors use TLS only if the upstream does; add [upstream.tls], or drop rediss://"));
        }
        Ok(urls.into_iter().map(|url| url.address).collect())
    }

    fn print(&self, donors: &Vec<Address>, key: &str, out: &mut NormalForm) {
        out.set(key, texts(donors));
    }
}

fn identity_keys(table: &str) -> [String; 2] {
    ["cert_file", "key_file"].map(|name| format!("{table}.{name}"))
}

fn read_identity(values: &Values, table: &str) -> Result<Option<Identity>> {
    match identity_keys(table).map(|name| values.get(&name)) {
        [None, None] => Ok(None),
        [Some(cert), Some(key)] => Ok(Some(Identity { cert: cert.pem_file()?, key: key.pem_file()? })),
        [Some(cert), None] => Err(cert.error(format!("the certificate needs its key; set {table}.key_file"))),
        [None, Some(key)] => Err(key.error(format!("the key needs its certificate; set {table}.cert_file"))),
    }
}

fn print_identity(table: &str, identity: &Identity, out: &mut NormalForm) {
    let [cert, key] = identity_keys(table);
    print_file(&cert, &identity.cert, out);
    print_file(&key, &identity.key, out);
}

fn print_file(key: &str, file: &PemFile, out: &mut NormalForm) {
    out.set(key, file.path.display().to_string());
}
