//! Static keys for a bucket, and requests that are signed with them.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::process::Command;

use ring::{digest, hmac};

use super::super::servers::{DEADLINE, loopback};

const REGION: &str = "us-east-1";

#[derive(Clone, Debug)]
pub struct Keys {
    pub id: String,
    pub secret: String,
    pub token: Option<String>,
}

impl Keys {
    /// The keys that may do anything, on every test's bucket.
    pub fn root() -> Self {
        Self { id: "test-root-key".into(), secret: "test-root-secret-7f3a".into(), token: None }
    }

    /// The variables in which a storage client finds them.
    pub fn variables(&self) -> Vec<(&'static str, &str)> {
        let always =
            [("AWS_ACCESS_KEY_ID", &*self.id), ("AWS_SECRET_ACCESS_KEY", &self.secret), ("AWS_REGION", REGION)];
        always.into_iter().chain(self.token.as_deref().map(|token| ("AWS_SESSION_TOKEN", token))).collect()
    }

    /// Makes these the only keys that `command` has. A client with none would ask the cloud's metadata address, and
    /// one with the developer's own could reach a real bucket.
    pub fn give_to(&self, command: &mut Command) {
        for (name, _) in std::env::vars_os() {
            if ["AWS_", "AZURE_", "GOOGLE_"].iter().any(|prefix| name.to_string_lossy().starts_with(prefix)) {
                command.env_remove(name);
            }
        }
        command.envs(self.variables()).env("NO_PROXY", "*").env("no_proxy", "*");
    }

    /// One request to a port on 127.0.0.1, with a signature of version 4. `parameters` are sorted by name.
    /// Returns the status and the body.
    pub fn request(
        &self,
        port: u16,
        service: &str,
        method: &str,
        path: &str,
        parameters: &[(&str, &str)],
        body: &[u8],
    ) -> io::Result<(u16, Vec<u8>)> {
        let now = jiff::Timestamp::now().strftime("%Y%m%dT%H%M%SZ").to_string();
        let path = path.split('/').map(escape).collect::<Vec<_>>().join("/");
        let (query, body_hash) = (query(parameters), sha256(body));
        let mut headers = format!("host:127.0.0.1:{port}\nx-amz-content-sha256:{body_hash}\nx-amz-date:{now}\n");
        headers.extend(self.token.iter().map(|token| format!("x-amz-security-token:{token}\n")));
        let names = headers.lines().filter_map(|line| line.split(':').next()).collect::<Vec<_>>().join(";");
        let canonical = [method, &path, &query, &headers, &names, &body_hash].join("\n");
        let scope = format!("{}/{REGION}/{service}/aws4_request", &now[..8]);
        let to_sign = format!("AWS4-HMAC-SHA256\n{now}\n{scope}\n{}", sha256(canonical.as_bytes()));
        let signature =
            scope.split('/').chain([&*to_sign]).fold(format!("AWS4{}", self.secret).into_bytes(), |key, part| {
                hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &key), part.as_bytes()).as_ref().to_vec()
            });

        let kind = if service == "sts" { "x-www-form-urlencoded" } else { "octet-stream" };
        // HTTP/1.0, so that the reply is never chunked and ends with the connection.
        let head = format!(
            "{method} {path}?{query} HTTP/1.0\n{headers}content-type:application/{kind}\ncontent-length:{}\n\
             authorization:AWS4-HMAC-SHA256 Credential={}/{scope}, SignedHeaders={names}, Signature={}\n\n",
            body.len(),
            self.id,
            hex(&signature)
        );
        let mut stream = TcpStream::connect(loopback(port))?;
        stream.set_read_timeout(Some(DEADLINE))?;
        stream.write_all(&[head.replace('\n', "\r\n").as_bytes(), body].concat())?;
        let mut reply = Vec::new();
        stream.read_to_end(&mut reply)?;
        let code = reply.get(9..12).and_then(|digits| str::from_utf8(digits).ok()?.parse().ok());
        let parsed = code.zip(memchr::memmem::find(&reply, b"\r\n\r\n"));
        let (code, end) = parsed.ok_or_else(|| io::Error::other("the reply is not HTTP"))?;
        Ok((code, reply.split_off(end + 4)))
    }
}

pub(super) fn query(parameters: &[(&str, &str)]) -> String {
    parameters.iter().map(|(name, value)| format!("{name}={}", escape(value))).collect::<Vec<_>>().join("&")
}

fn escape(text: &str) -> String {
    let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-._~".contains(&byte);
    text.bytes().map(|byte| if plain(byte) { char::from(byte).into() } else { format!("%{byte:02X}") }).collect()
}

fn sha256(bytes: &[u8]) -> String {
    hex(digest::digest(&digest::SHA256, bytes).as_ref())
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
