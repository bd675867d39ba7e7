//! Tells the ways apart in which a request fails.
//!
//! Invariant: no message holds a secret. A store's answer can repeat the key and the token, so only its code is kept.

use std::error::Error;
use std::io;

use crate::reasons::labels;
use crate::terminal::printable;

labels!(
    BucketOperation { List => "list", Read => "read", Write => "write", Delete => "delete" }
);
labels!(
    FailureCause {
        WrongKey => "wrong_key", MissingBucket => "missing_bucket", MissingRight => "missing_right",
        Unreachable => "unreachable", Damaged => "damaged", Other => "other",
    }
);

/// As S3, Google Cloud Storage and Azure name them.
const WRONG_KEY: &[&str] = &[
    "InvalidAccessKeyId",
    "SignatureDoesNotMatch",
    "InvalidToken",
    "InvalidTokenId",
    "ExpiredToken",
    "InvalidSecurity",
    "AuthenticationFailed",
    "AuthenticationRequired",
    "InvalidAuthenticationInfo",
];
const MISSING_BUCKET: &[&str] = &["NoSuchBucket", "ContainerNotFound", "InvalidBucketName"];

#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct BucketError {
    pub cause: FailureCause,
    message: String,
}

impl BucketError {
    pub fn new(cause: FailureCause, operation: BucketOperation, url: &str, detail: &str) -> Self {
        let verb = operation.label();
        let message = match cause {
            FailureCause::WrongKey => format!("the store of {url} does not accept the key ({detail})"),
            FailureCause::MissingBucket => {
                format!("the bucket of {url} does not exist ({detail}); create it, or correct archive.url")
            }
            FailureCause::MissingRight => format!("the key lacks the right to {verb} in {url} ({detail})"),
            FailureCause::Unreachable => format!("cannot reach {url} to {verb}: {detail}"),
            FailureCause::Damaged | FailureCause::Other => format!("cannot {verb} in {url}: {detail}"),
        };
        Self { cause, message }
    }

    pub fn of_settings(cause: FailureCause, url: &str, detail: &str) -> Self {
        Self { cause, message: format!("cannot use {url}: {}", without_secrets(detail)) }
    }
}

/// `None` if it says only that there is no such object.
pub fn diagnose(error: &object_store::Error, operation: BucketOperation) -> Option<(FailureCause, String)> {
    let text = error.to_string();
    let chain = || std::iter::successors(Some(error as &dyn Error), |&error| error.source());
    let Some(status) = after(&text, "status code: ").and_then(|rest| rest.get(..3)?.parse::<u16>().ok()) else {
        if matches!(error, object_store::Error::NotFound { .. }) {
            return None;
        }
        let is_denied = |error: &io::Error| error.kind() == io::ErrorKind::PermissionDenied;
        let cause = match () {
            // A request that deletes many succeeds, and has a code for each key.
            () if text.contains("(code: AccessDenied)") => FailureCause::MissingRight,
            () if text.contains("HTTP error") => FailureCause::Unreachable,
            () if chain().any(|error| error.downcast_ref().is_some_and(is_denied)) => FailureCause::MissingRight,
            () => FailureCause::Other,
        };
        let root = chain().last().map_or(text.clone(), ToString::to_string);
        let detail = code_in(&root).map_or_else(|| without_secrets(&root), str::to_owned);
        return Some((cause, detail));
    };
    let code = code_in(&text).unwrap_or_default();
    let cause = match status {
        _ if WRONG_KEY.contains(&code) => FailureCause::WrongKey,
        _ if MISSING_BUCKET.contains(&code) => FailureCause::MissingBucket,
        401 => FailureCause::WrongKey,
        403 if code != "RequestTimeTooSkewed" => FailureCause::MissingRight,
        404 if matches!(operation, BucketOperation::Read | BucketOperation::Delete) => return None,
        404 => FailureCause::MissingBucket,
        408 | 429 | 500.. => FailureCause::Unreachable,
        _ => FailureCause::Other,
    };
    let advice = if code == "AuthorizationHeaderMalformed" { "; check AWS_REGION" } else { "" };
    Some((cause, without_secrets(format!("HTTP {status} {code}{advice}").trim_end())))
}

fn after<'a>(text: &'a str, start: &str) -> Option<&'a str> {
    text.split_once(start).map(|(_, rest)| rest)
}

fn code_in(text: &str) -> Option<&str> {
    let (code, _) = after(text, "<Code>")?.split_once('<')?;
    (code.len() < 64 && code.bytes().all(|byte| byte.is_ascii_alphanumeric())).then_some(code)
}

/// The start of `text`, without any answer's body, any URL's query, or the value of a variable that holds a key.
fn without_secrets(text: &str) -> String {
    let holds_key = |name: &str| {
        ["AWS_", "AZURE_", "GOOGLE_"].iter().any(|start| name.starts_with(start))
            && ["KEY", "SECRET", "TOKEN", "SAS"].iter().any(|word| name.contains(word))
    };
    let mut text = text.to_owned();
    for (name, value) in std::env::vars_os() {
        let value = value.to_string_lossy();
        if holds_key(&name.to_string_lossy()) && value.trim().len() >= 4 {
            text = text.replace(value.trim(), "<hidden>");
        }
    }
    printable(&String::from_iter(text.chars().take_while(|&c| c != '?' && c != '{').take(200)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn answered(status: &str, code: &str, operation: BucketOperation) -> Option<(FailureCause, String)> {
        let body = format!("<Error><Code>{code}</Code><CanonicalRequest>token:hunter2</CanonicalRequest></Error>");
        let source = format!("Server returned non-2xx status code: {status}: {body}").into();
        diagnose(&object_store::Error::Generic { store: "S3", source }, operation)
    }

    #[test]
    fn of_an_answer_only_the_status_and_the_code_are_kept() {
        let refused = answered("403 Forbidden", "SignatureDoesNotMatch", BucketOperation::List);
        assert_eq!(refused, Some((FailureCause::WrongKey, "HTTP 403 SignatureDoesNotMatch".into())));
        assert_eq!(answered("404 Not Found", "NoSuchKey", BucketOperation::Read), None);
        let cause = |status, code| answered(status, code, BucketOperation::Read).unwrap().0;
        assert_eq!(cause("404 Not Found", "NoSuchBucket"), FailureCause::MissingBucket);
        assert_eq!(cause("403 Forbidden", "AccessDenied"), FailureCause::MissingRight);
        assert_eq!(cause("503 Service Unavailable", "SlowDown"), FailureCause::Unreachable);
    }
}
