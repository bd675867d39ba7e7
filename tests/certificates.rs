//! The certificates and keys that two Redis servers replicate with also serve the proxy, and bad ones do not.
//! They are made by `openssl`, as users make them.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use crate::harness::*;

const P256: &str = "-newkey ec -pkeyopt ec_paramgen_curve:P-256";
const NAMED: &str = "subjectAltName=IP:127.0.0.1";
const ONLY_THE_ISSUER: &str = "verify = 'ca'";

/// A directory in which `NAME.crt` and `NAME.key` are made. It starts with the authority `ca`.
struct Workshop(TempDir);

impl Workshop {
    fn new() -> Self {
        let workshop = Self(TempDir::with_prefix("psync-openssl-").unwrap());
        workshop.write("passphrase", "open sesame\n");
        workshop.authority("ca");
        workshop
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn write(&self, name: &str, text: &str) {
        fs::write(self.path(name), text).unwrap();
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    #[track_caller]
    fn openssl(&self, line: &str) -> String {
        let outcome = Outcome::of(Command::new("openssl").args(line.split_whitespace()).current_dir(self.0.path()));
        assert_eq!(outcome.code, Some(0), "openssl {line}: {outcome:?}");
        outcome.stdout
    }

    /// All have one subject, so that only the signature tells them apart.
    fn authority(&self, name: &str) {
        self.openssl(&format!("req -x509 -nodes {P256} -subj /CN=authority -keyout {name}.key -out {name}.crt"));
    }

    /// Marked as an authority, which is what `openssl req -x509` does. With -1 `days` it has expired.
    fn self_signed(&self, name: &str, key: &str, days: i32) {
        self.write("extensions", &format!("{NAMED}\nbasicConstraints=critical,CA:TRUE"));
        self.openssl(&format!("req -new -nodes {key} -subj /CN=redis -keyout {name}.key -out request"));
        self.openssl(&format!(
            "x509 -req -in request -signkey {name}.key -days {days} -extfile extensions -out {name}.crt"
        ));
    }

    /// With no `extensions` it has version 1.
    fn issue(&self, name: &str, issuer: &str, extensions: &str, days: i32) {
        self.write("extensions", extensions);
        self.openssl(&format!("req -new -nodes {P256} -subj /CN={name} -keyout {name}.key -out request"));
        let mut options = if extensions.is_empty() { "" } else { "-extfile extensions" }.to_owned();
        let sign = |options: &str| {
            let signer = format!("-CA {issuer}.crt -CAkey {issuer}.key -set_serial 1 -days {days}");
            self.openssl(&format!("x509 -req -in request {signer} {options} -out {name}.crt"));
            self.openssl(&format!("x509 -noout -text -in {name}.crt")).contains("Version: 1 ")
        };
        if sign(&options) != extensions.is_empty() {
            // From OpenSSL 3.2 on, version 1 takes an explicit request for no identifiers.
            self.write("extensions", "subjectKeyIdentifier=none\nauthorityKeyIdentifier=none");
            options.push_str("-extfile extensions");
            if !sign(&options) {
                eprintln!("this openssl cannot make version 1, so {name}.crt has version 3 with no extensions");
            }
        }
    }

    fn identity(&self, name: &str) -> String {
        let [cert, key] = ["crt", "key"].map(|ending| self.path(&format!("{name}.{ending}")));
        format!("cert_file = {cert:?}\nkey_file = {key:?}\nkey_passphrase_file = {:?}\n", self.path("passphrase"))
    }

    /// With no identity if `name` is empty.
    fn upstream(&self, name: &str, ca: &str, more: &str) -> String {
        let identity = if name.is_empty() { String::new() } else { self.identity(name) };
        format!("[upstream.tls]\nca_file = {:?}\n{identity}{more}\n", self.path(&format!("{ca}.crt")))
    }

    fn downstream(&self, name: &str, ca: &str) -> String {
        format!("[downstream.tls]\nclient_ca_file = {:?}\n{}", self.path(&format!("{ca}.crt")), self.identity(name))
    }

    /// A server that listens for TLS on a second port.
    fn server(&self, binary: &'static Binary, name: &str, ca: &str, more: &str) -> (Server, Port) {
        let port = Port::reserve();
        let [cert, key, ca] = [(name, "crt"), (name, "key"), (ca, "crt")].map(|(n, e)| self.path(&format!("{n}.{e}")));
        let config = format!(
            "tls-port {}\ntls-cert-file {cert:?}\ntls-key-file {key:?}\ntls-key-file-pass \"open sesame\"\n\
             tls-ca-cert-file {ca:?}\ntls-replication yes\n{more}",
            port.number()
        );
        (Server::start_with(binary, &[&config]), port)
    }

    /// A master, a proxy and a replica, which all show `name` and demand certificates from `ca`.
    #[track_caller]
    fn assert_replicates(&self, name: &str, ca: &str, upstream_keys: &str, redis_conf: &str) {
        let Some(binary) = Binary::with_tls() else { return };
        let (master, port) = self.server(binary, name, ca, redis_conf);
        master.populate(10, 10);
        let proxy =
            Proxy::synced(port.number(), &(self.upstream(name, ca, upstream_keys) + &self.downstream(name, ca)));
        let (replica, _port) =
            self.server(binary, name, ca, &format!("{redis_conf}\nreplicaof 127.0.0.1 {}", proxy.port()));
        converged(&master, [&replica]);
    }

    /// `bad` is refused for `reason`, as a server and as a client, by a proxy that shows `good` and trusts `ca`.
    #[track_caller]
    fn assert_refused(&self, bad: &str, good: &str, ca: &str, reason: &str) {
        let master = Server::start(&[]);
        let bad_server = Proxy::start(master.port(), &format!("[downstream.tls]\n{}", self.identity(bad)));
        let client = Proxy::start(bad_server.port(), &self.upstream(good, ca, ONLY_THE_ISSUER));
        client.wait_log(&["the peer's certificate", reason]);

        let server = Proxy::start(master.port(), &self.downstream(good, ca));
        let _bad_client = Proxy::start(server.port(), &self.upstream(bad, ca, ONLY_THE_ISSUER));
        server.wait_log(&["WARN", "the peer's certificate", reason]);
        assert_eq!((bad_server.full_syncs(), server.full_syncs()), (0, 0));
    }

    #[track_caller]
    fn assert_demands_a_certificate(&self, good: &str, ca: &str) {
        let master = Server::start(&[]);
        let server = Proxy::start(master.port(), &self.downstream(good, ca));
        let _client = Proxy::start(server.port(), &self.upstream("", ca, ONLY_THE_ISSUER));
        server.wait_log(&["WARN", "showed no certificate"]);
        assert_eq!(server.full_syncs(), 0);
    }
}

#[track_caller]
fn assert_check_fails(settings: &str, cause: &str) {
    let outcome = Proxy::new(6379, settings).run(&["check"]);
    assert!(outcome.code != Some(0) && outcome.stderr.contains(cause), "{cause}: {outcome:?}");
    assert!(!outcome.stderr.contains("sesame"), "{outcome:?}");
}

#[test]
fn a_self_signed_certificate_is_its_own_authority_and_no_other_is() {
    let files = Workshop::new();
    files.self_signed("own", "-newkey rsa:2048", 1);
    files.assert_replicates("own", "own", "", "");

    files.self_signed("impostor", "-newkey rsa:2048", 1);
    files.assert_refused("impostor", "own", "own", "bad signature");
    files.self_signed("expired", "-key own.key", -1);
    files.write("expired.key", &files.read("own.key"));
    files.write("both.crt", &(files.read("expired.crt") + &files.read("own.crt")));
    files.assert_refused("expired", "own", "both", "has expired");
    files.assert_demands_a_certificate("own", "own");
}

#[test]
fn version_1_certificates_serve_both_ends_also_under_an_intermediate_and_tls_1_2() {
    let files = Workshop::new();
    files.issue("bare", "ca", "", 1);
    files.assert_replicates("bare", "ca", ONLY_THE_ISSUER, "");

    files.issue("intermediate", "ca", "basicConstraints=critical,CA:TRUE", 1);
    files.issue("below", "intermediate", "", 1);
    files.write("below.crt", &(files.read("below.crt") + &files.read("intermediate.crt")));
    files.assert_replicates("below", "ca", ONLY_THE_ISSUER, "tls-protocols TLSv1.2");
}

#[test]
fn a_version_1_certificate_is_refused_if_expired_forged_or_issued_by_a_leaf() {
    let files = Workshop::new();
    files.issue("good", "ca", "", 1);
    files.issue("expired", "ca", "", -1);
    files.assert_refused("expired", "good", "ca", "has expired");
    files.authority("other");
    files.issue("forged", "other", "", 1);
    files.assert_refused("forged", "good", "ca", "bad signature");
    files.issue("child", "good", "", 1);
    files.write("child.crt", &(files.read("child.crt") + &files.read("good.crt")));
    files.assert_refused("child", "good", "ca", "is not valid");
    files.assert_demands_a_certificate("good", "ca");
}

#[test]
fn a_trusted_certificate_block_counts_for_the_purposes_that_it_names() {
    let files = Workshop::new();
    files.issue("leaf", "ca", NAMED, 1);
    files.openssl("x509 -in ca.crt -addtrust serverAuth -addtrust clientAuth -setalias root -out trusted.crt");
    files.write("leaf.crt", &files.openssl("x509 -in leaf.crt -trustout -setalias leaf"));
    assert!(files.read("trusted.crt").contains("TRUSTED") && files.read("leaf.crt").contains("TRUSTED"));
    files.assert_replicates("leaf", "trusted", "", "");

    files.issue("expired", "ca", NAMED, -1);
    files.assert_refused("expired", "leaf", "trusted", "has expired");
    files.authority("other");
    files.issue("forged", "other", NAMED, 1);
    files.assert_refused("forged", "leaf", "trusted", "bad signature");
    files.assert_demands_a_certificate("leaf", "trusted");

    files.openssl("x509 -in ca.crt -addreject serverAuth -out rejected.crt");
    assert_check_fails(&files.upstream("", "rejected", ""), "is trusted for serverAuth");
    files.openssl("x509 -in ca.crt -addtrust serverAuth -out servers.crt");
    assert_check_fails(&files.downstream("leaf", "servers"), "is trusted for clientAuth");
}

#[test]
#[ignore = "slow"]
fn what_a_certificate_or_its_root_forbids_is_refused() {
    let files = Workshop::new();
    files.issue("good", "ca", "", 1);
    files.issue("signer", "ca", "basicConstraints=critical,CA:TRUE\nkeyUsage=critical,keyCertSign", 1);
    files.assert_refused("signer", "good", "ca", "key usage");

    for (extensions, days, reason) in [
        ("basicConstraints=critical,CA:FALSE", 1, "may not issue"),
        ("basicConstraints=critical,CA:TRUE", -1, "out of date"),
        ("basicConstraints=critical,CA:TRUE\nextendedKeyUsage=codeSigning", 1, "extended key usage"),
    ] {
        files.authority("elsewhere");
        files.issue("root", "elsewhere", extensions, days);
        files.issue("below", "root", "", 1);
        files.write("both.crt", &(files.read("ca.crt") + &files.read("root.crt")));
        files.assert_refused("below", "good", "both", reason);
    }

    files.issue("below", "signer", "", 1);
    files.write("below.crt", &(files.read("below.crt") + &files.read("signer.crt")));
    let rejected = files.openssl("x509 -in signer.crt -addreject serverAuth -addreject clientAuth");
    files.write("both.crt", &(files.read("ca.crt") + &rejected));
    files.assert_refused("below", "good", "both", "rejects");
}

#[test]
fn an_encrypted_key_opens_with_its_passphrase_and_no_other() {
    let files = Workshop::new();
    files.issue("leaf", "ca", NAMED, 1);
    files.write("plain.key", &files.read("leaf.key"));
    let settings = files.downstream("leaf", "ca");
    let encrypt = |how: &str| files.openssl(&format!("{how} -in plain.key -passout file:passphrase -out leaf.key"));
    for how in ["pkey -des3", "pkcs8 -topk8 -v2 aes128 -v2prf hmacWithSHA1", "ec -aes256", "ec -des3", "pkey -aes256"] {
        encrypt(how);
        let outcome = Proxy::new(6379, &settings).run(&["check"]);
        assert!(outcome.code == Some(0) && !outcome.stdout.contains("sesame"), "{how}: {outcome:?}");
        files.write("wrong", "shut sesame");
        assert_check_fails(&settings.replace("/passphrase", "/wrong"), "cannot be decrypted");
        assert_check_fails(&settings.replace("key_passphrase_file", "#"), "set key_passphrase_file");
    }
    files.assert_replicates("leaf", "ca", "", "");

    encrypt("pkey -camellia128");
    assert_check_fails(&settings, "encrypted in a way that is not supported");
}

#[test]
fn a_name_must_match_unless_only_the_issuer_is_to_be_checked() {
    let files = Workshop::new();
    files.issue("elsewhere", "ca", "subjectAltName=DNS:redis.test", 1);
    files.issue("bare", "ca", "", 1);
    files.assert_replicates("elsewhere", "ca", ONLY_THE_ISSUER, "");

    let master = Server::start(&[]);
    for name in ["elsewhere", "bare"] {
        let server = Proxy::start(master.port(), &files.downstream(name, "ca"));
        let client = Proxy::start(server.port(), &files.upstream(name, "ca", ""));
        client.wait_log(&["not valid for the name 127.0.0.1", "upstream.tls.verify"]);
    }
    files.issue("client", "ca", "extendedKeyUsage=codeSigning", 1);
    files.assert_refused("client", "bare", "ca", "extended key usage");
    assert_check_fails(&format!("[upstream.tls]\n{ONLY_THE_ISSUER}"), "set upstream.tls.ca_file");
}

#[test]
fn what_is_not_supported_is_named() {
    let files = Workshop::new();
    for (key, cause) in [
        ("rsa:1024", "RSA with 1024 bits"),
        ("ed448", "Ed448"),
        ("ec -pkeyopt ec_paramgen_curve:P-521", "not supported, P-521"),
    ] {
        files.self_signed("odd", &format!("-newkey {key}"), 1);
        assert_check_fails(&files.downstream("odd", "ca"), cause);
    }
    files.issue("good", "ca", NAMED, 1);
    files.issue("below", "odd", NAMED, 1);
    files.write("both.crt", &(files.read("ca.crt") + &files.read("odd.crt")));
    files.assert_refused("below", "good", "both", "P-521");
    if let Some(binary) = Binary::with_tls() {
        let (_master, port) = files.server(binary, "odd", "ca", "");
        Proxy::start(port.number(), &files.upstream("good", "odd", "")).wait_log(&["P-521"]);
    }
    files.write("good.key", &files.read("ca.key"));
    assert_check_fails(&files.downstream("good", "ca"), "give a matching pair");
}

#[test]
fn a_sidecar_leaves_optional_client_certificates_optional_and_logs_bad_ones_at_a_bounded_rate() {
    let Some(binary) = Binary::with_tls() else { return };
    let files = Workshop::new();
    files.issue("node", "ca", NAMED, 1);
    files.issue("expired", "ca", "", -1);
    let (redis, port) = files.server(binary, "node", "ca", "tls-auth-clients optional");
    let tls = files.upstream("node", "ca", "") + &files.downstream("node", "ca");
    let sidecar = Proxy::start(port.number(), &format!("node.enabled = true\n{tls}"));
    let pings = |port: u16, name: &str| {
        let mut cli = binary.cli();
        cli.current_dir(files.0.path()).args(["-p", &port.to_string(), "--tls", "--cacert", "ca.crt"]);
        if !name.is_empty() {
            cli.args(["--cert", &format!("{name}.crt"), "--key", &format!("{name}.key")]);
        }
        Outcome::of(cli.arg("PING")).stdout.contains("PONG")
    };
    let admitted = |port| ["node", "", "expired"].map(|name| pings(port, name));
    assert_eq!([admitted(port.number()), admitted(sidecar.port())], [[true, true, false]; 2]);
    redis.set("tls-auth-clients", "yes");
    assert_eq!([admitted(port.number()), admitted(sidecar.port())], [[true, false, false]; 2]);
    // Only the sidecar asks for certificates now, and so its own setting holds.
    redis.set("tls-auth-clients", "no");
    assert_eq!(admitted(sidecar.port()), [true, false, false]);

    let start = std::time::Instant::now();
    (0..10).for_each(|_| assert!(!pings(sidecar.port(), "expired")));
    sidecar.wait_log(&["WARN", "has expired"]);
    let lines = sidecar.log().matches("has expired").count() as u64;
    assert!(lines <= 4 + start.elapsed().as_secs() / 10, "{lines} lines");
}
