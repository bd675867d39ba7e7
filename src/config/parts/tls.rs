//! The two TLS tables, and the donors, whose URLs must agree with the upstream's table.

use super::master::{has_tls_url, texts, urls};
use crate::config::address::{Address, REDIS_PORT};
use crate::config::error::Result;
use crate::config::field::{Field, Form, Key};
use crate::config::kinds::{Choices, choice, host};
use crate::config::normal_form::NormalForm;
use crate::config::types::{DownstreamTls, Identity, PassphraseFile, PemFile, UpstreamTls, Verify};
use crate::config::values::{Entry, Values};

const CA_FILE: &str = "upstream.tls.ca_file";
const SERVER_NAME: &str = "upstream.tls.server_name";
const VERIFY: &str = "upstream.tls.verify";
const CLIENT_CA_FILE: &str = "downstream.tls.client_ca_file";

const VERIFY_CHOICES: Choices<Verify> = &[("full", Verify::Full), ("ca", Verify::Ca)];

fn upstream_has_tls(values: &Values) -> Result<bool> {
    Ok(has_tls_url(values)? || values.table("upstream.tls").is_some())
}

pub struct UpstreamTlsKeys;

impl Field<Option<UpstreamTls>> for UpstreamTlsKeys {
    fn keys(&self, table: &str) -> Vec<Key> {
        let [cert, key, passphrase] = identity_keys(table).map(|name| Key::new(name, Form::Text));
        let mut keys = vec![Key::new(CA_FILE, Form::Text), cert, key, passphrase, Key::new(SERVER_NAME, Form::Host)];
        keys.extend(choice(VERIFY_CHOICES).keys(VERIFY));
        keys
    }

    fn read(&self, values: &Values, table: &str, default: Option<UpstreamTls>) -> Result<Option<UpstreamTls>> {
        if !upstream_has_tls(values)? {
            return Ok(default);
        }
        let verify = choice(VERIFY_CHOICES).read(values, VERIFY, Verify::Full)?;
        if let (Verify::Ca, Some(entry), None) = (verify, values.get(VERIFY), values.get(CA_FILE)) {
            return Err(
                entry.error("with the system's roots, any public certificate would pass; set upstream.tls.ca_file")
            );
        }
        Ok(Some(UpstreamTls {
            verify,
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
        choice(VERIFY_CHOICES).print(&tls.verify, VERIFY, out);
    }
}

pub struct DownstreamTlsKeys;

impl Field<Option<DownstreamTls>> for DownstreamTlsKeys {
    fn keys(&self, table: &str) -> Vec<Key> {
        let [cert, key, passphrase] = identity_keys(table).map(|name| Key::new(name, Form::Text));
        vec![cert, key, passphrase, Key::new(CLIENT_CA_FILE, Form::Text)]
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

fn identity_keys(table: &str) -> [String; 3] {
    ["cert_file", "key_file", "key_passphrase_file"].map(|name| format!("{table}.{name}"))
}

fn read_identity(values: &Values, table: &str) -> Result<Option<Identity>> {
    match identity_keys(table).map(|name| values.get(&name)) {
        [None, None, None] => Ok(None),
        [None, None, Some(passphrase)] => {
            Err(passphrase.error(format!("there is no key for it; set {table}.key_file")))
        }
        [Some(cert), Some(key), passphrase] => {
            let read = |entry: &Entry| Ok(PassphraseFile { path: entry.path()?, contents: entry.password_file()? });
            let passphrase = passphrase.map(read).transpose()?;
            Ok(Some(Identity { cert: cert.pem_file()?, key: key.pem_file()?, passphrase }))
        }
        [Some(cert), None, _] => Err(cert.error(format!("the certificate needs its key; set {table}.key_file"))),
        [None, Some(key), _] => Err(key.error(format!("the key needs its certificate; set {table}.cert_file"))),
    }
}

fn print_identity(table: &str, identity: &Identity, out: &mut NormalForm) {
    let [cert, key, passphrase] = identity_keys(table);
    print_file(&cert, &identity.cert, out);
    print_file(&key, &identity.key, out);
    if let Some(file) = &identity.passphrase {
        out.set(&passphrase, file.path.display().to_string());
    }
}

fn print_file(key: &str, file: &PemFile, out: &mut NormalForm) {
    out.set(key, file.path.display().to_string());
}
