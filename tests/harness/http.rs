//! An HTTP client for the admin port, and a reader for the metrics that it serves.

use std::io;

use serde_json::Value;

use super::Client;

#[derive(Debug)]
pub struct Response {
    pub code: u16,
    pub body: String,
}

impl Response {
    #[track_caller]
    pub fn json(&self) -> Value {
        let Ok(value) = serde_json::from_str(&self.body) else { panic!("not JSON: {self:?}") };
        value
    }
}

/// One request on a new connection. `headers` are whole lines without their ending.
pub fn http(port: u16, method: &str, path: &str, headers: &[&str]) -> io::Result<Response> {
    let mut client = Client::try_connect(port)?;
    let headers: String = headers.iter().flat_map(|header| [header, "\r\n"]).collect();
    // HTTP/1.0, so that the body is never chunked and ends with the connection.
    let request = format!("{method} {path} HTTP/1.0\r\nHost: 127.0.0.1:{port}\r\n{headers}\r\n");
    client.send(request.as_bytes())?;
    let first = client.line()?;
    let code = first.split(' ').nth(1).and_then(|code| code.parse().ok());
    let code = code.ok_or_else(|| io::Error::other(format!("not HTTP: {first:?}")))?;
    while !client.line()?.is_empty() {}
    Ok(Response { code, body: io::read_to_string(client.stream)? })
}

/// One scrape. A selector is a name without `psync_proxy_`, and any of the series' labels:
/// `downstream_syncs_total{kind="full"}`.
#[derive(Debug)]
pub struct Metrics(pub String);

impl Metrics {
    /// The values of all series that match.
    pub fn all(&self, selector: &str) -> Vec<f64> {
        let (name, labels) = split_series(selector);
        let matches = |series: &str| {
            let (its_name, its_labels) = split_series(series);
            its_name.strip_prefix("psync_proxy_").unwrap_or(its_name) == name
                && labels.iter().all(|label| its_labels.contains(label))
        };
        let samples = self.0.lines().filter(|line| !line.starts_with('#'));
        samples
            .filter_map(|line| line.rsplit_once(' '))
            .filter(|(series, _)| matches(series))
            .map(|(_, value)| value.parse().expect("a sample is a number"))
            .collect()
    }

    /// Their sum. Panics if there are none, so that a misspelt name does not read as 0.
    #[track_caller]
    pub fn sum(&self, selector: &str) -> f64 {
        let values = self.all(selector);
        assert!(!values.is_empty(), "no series matches {selector}");
        values.iter().sum()
    }
}

fn split_series(series: &str) -> (&str, Vec<&str>) {
    match series.split_once('{') {
        Some((name, labels)) => (name, labels.trim_end_matches('}').split(',').collect()),
        None => (series, Vec::new()),
    }
}
