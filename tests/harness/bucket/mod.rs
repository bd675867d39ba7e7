//! A real S3 server, MinIO, with one bucket, behind a front that counts requests and fails on demand.
//!
//! Nothing here knows the proxy's process, so the benchmark can include it too.

mod front;
mod keys;

use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

pub use front::{BucketFault, Front, Traffic};
pub use keys::Keys;

use super::servers::{Port, Process, minio, print_log_on_failure, wait_for};

/// The bucket's name, and the prefix that [`Bucket::settings`] gives the archive.
pub const BUCKET: &str = "backups";
pub const PREFIX: &str = "redis";

#[derive(Debug)]
pub struct Bucket {
    /// What the proxy talks to. The methods of the bucket itself go around it, and so are neither failed nor counted.
    pub front: Front,
    // Declared before its directory and port, so that it is gone first.
    _process: Process,
    port: Port,
    dir: TempDir,
}

/// One entry of a listing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Object {
    /// The whole key, with the prefix.
    pub key: String,
    pub size: u64,
}

impl Bucket {
    /// For a test: `let Some(bucket) = Bucket::start() else { return };`. Without MinIO the test is skipped.
    pub fn start() -> Option<Self> {
        let (port, dir) = (Port::reserve(), TempDir::with_prefix("psync-bucket-").expect("create a directory"));
        let mut process = Process::spawn(&mut server_command(minio()?, &port, dir.path()), &dir.path().join("log"));
        wait_for("MinIO to create the bucket", || {
            assert_eq!(process.exited(), None, "{}", super::servers::read_log(&dir.path().join("log")));
            match Keys::root().request(port.number(), "s3", "PUT", &format!("/{BUCKET}"), &[], b"") {
                Ok((200 | 409, _)) => Ok(()),
                other => Err(other.map(|(code, _)| code)),
            }
        });
        Some(Self { front: Front::start(port.number()), _process: process, port, dir })
    }

    /// Two lines of TOML: `archive.url` and `archive.endpoint`.
    pub fn settings(&self) -> String {
        self.settings_for(&format!("s3://{BUCKET}/{PREFIX}"))
    }

    /// The same for another prefix, or for a bucket that does not exist.
    pub fn settings_for(&self, url: &str) -> String {
        settings(url, self.front.port())
    }

    /// Like [`Self::settings`], but with no front between.
    pub fn direct_settings(&self) -> String {
        settings(&format!("s3://{BUCKET}/{PREFIX}"), self.direct_port())
    }

    /// The server's own port, with no front between.
    pub fn direct_port(&self) -> u16 {
        self.port.number()
    }

    /// Keys that may do only `actions`, such as `s3:GetObject`, on the bucket and its objects.
    pub fn keys_allowed(&self, actions: &[&str]) -> Keys {
        let resources = [format!("arn:aws:s3:::{BUCKET}"), format!("arn:aws:s3:::{BUCKET}/*")];
        let statement = serde_json::json!({ "Effect": "Allow", "Action": actions, "Resource": resources });
        self.keys_with_policy(&serde_json::json!({ "Version": "2012-10-17", "Statement": [statement] }).to_string())
    }

    /// Keys that may do only what `policy`, an IAM document, allows.
    pub fn keys_with_policy(&self, policy: &str) -> Keys {
        let form = keys::query(&[("Action", "AssumeRole"), ("Policy", policy), ("Version", "2011-06-15")]);
        let reply = text(self.call("sts", "POST", "/", &[], form.as_bytes()));
        let field = |name| elements(&reply, name).next().unwrap_or_else(|| panic!("no {name} in {reply}")).to_owned();
        Keys { id: field("AccessKeyId"), secret: field("SecretAccessKey"), token: Some(field("SessionToken")) }
    }

    /// Every object in the bucket, sorted by key.
    pub fn objects(&self) -> Vec<Object> {
        let mut objects: Vec<Object> = Vec::new();
        loop {
            let after = objects.last().map_or("", |object| &object.key);
            let query = [("list-type", "2"), ("start-after", after)];
            let page = text(self.call("s3", "GET", &format!("/{BUCKET}"), &query, b""));
            objects.extend(
                elements(&page, "Key")
                    .zip(elements(&page, "Size"))
                    .map(|(key, size)| Object { key: key.to_owned(), size: size.parse().expect("a size") }),
            );
            if elements(&page, "IsTruncated").next() != Some("true") {
                return objects;
            }
        }
    }

    #[track_caller]
    pub fn get(&self, key: &str) -> Vec<u8> {
        self.call("s3", "GET", &format!("/{BUCKET}/{key}"), &[], b"")
    }

    #[track_caller]
    pub fn put(&self, key: &str, contents: &[u8]) {
        self.call("s3", "PUT", &format!("/{BUCKET}/{key}"), &[], contents);
    }

    #[track_caller]
    pub fn delete(&self, key: &str) {
        self.call("s3", "DELETE", &format!("/{BUCKET}/{key}"), &[], b"");
    }

    #[track_caller]
    fn call(&self, service: &str, method: &str, path: &str, query: &[(&str, &str)], body: &[u8]) -> Vec<u8> {
        // MinIO answers 503 while a part of it is still starting.
        let (code, reply) = wait_for("MinIO to answer", || {
            match Keys::root().request(self.port.number(), service, method, path, query, body) {
                Ok((503, reply)) => Err(text(reply)),
                other => other.map_err(|error| error.to_string()),
            }
        });
        assert!((200..300).contains(&code), "{method} {path}: {code} {}", text(reply));
        reply
    }
}

impl Drop for Bucket {
    fn drop(&mut self) {
        print_log_on_failure("MinIO", &self.dir.path().join("log"), 20);
    }
}

fn settings(url: &str, port: u16) -> String {
    format!("archive.url = '{url}'\narchive.endpoint = 'http://127.0.0.1:{port}'\n")
}

fn server_command(program: &Path, port: &Port, dir: &Path) -> Command {
    let (mut command, root) = (Command::new(program), Keys::root());
    command.env_clear().env("HOME", dir).env("MINIO_ROOT_USER", root.id).env("MINIO_ROOT_PASSWORD", root.secret);
    // It calls nobody, opens no second port, and sets aside little memory.
    command.envs(["MINIO_UPDATE", "MINIO_CALLHOME_ENABLE", "MINIO_BROWSER"].map(|name| (name, "off")));
    command.env("MINIO_CI_CD", "on");
    command.args(["server", "--quiet", "--address", &format!("127.0.0.1:{}", port.number())]).arg(dir.join("objects"));
    command
}

fn text(bytes: Vec<u8>) -> String {
    String::from_utf8_lossy(&bytes).into_owned()
}

/// The text of each XML element of that name.
fn elements<'a>(xml: &'a str, name: &str) -> impl Iterator<Item = &'a str> + use<'a> {
    let texts: Vec<_> = xml.split(&format!("<{name}>")).skip(1).filter_map(|rest| rest.split('<').next()).collect();
    texts.into_iter()
}
