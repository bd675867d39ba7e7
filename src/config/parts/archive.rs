//! `archive.url` and `archive.endpoint`. Neither may hold a secret, so both can be printed.

use std::fmt;
use std::path::PathBuf;

use crate::config::error::Result;
use crate::config::field::{Field, Form, Key};
use crate::config::normal_form::NormalForm;
use crate::config::values::{Entry, Values};

const SCHEMES: [(&str, Provider); 3] = [("s3", Provider::S3), ("gs", Provider::Google), ("az", Provider::Azure)];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Provider {
    S3,
    Google,
    Azure,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ArchiveLocation {
    Bucket { provider: Provider, bucket: String, prefix: String },
    Directory(PathBuf),
}

impl ArchiveLocation {
    fn parse(text: &str) -> Option<Self> {
        let (scheme, rest) = text.split_once("://")?;
        if scheme.eq_ignore_ascii_case("file") {
            return rest.starts_with('/').then(|| Self::Directory(rest.into()));
        }
        let (_, provider) = SCHEMES.into_iter().find(|(name, _)| scheme.eq_ignore_ascii_case(name))?;
        let (bucket, prefix) = rest.trim_end_matches('/').split_once('/').unwrap_or((rest.trim_end_matches('/'), ""));
        let is_name = |name: &str| {
            !["", ".", ".."].contains(&name)
                && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.=".contains(&byte))
        };
        let is_sound = is_name(bucket) && (prefix.is_empty() || prefix.split('/').all(is_name));
        is_sound.then(|| Self::Bucket { provider, bucket: bucket.into(), prefix: prefix.into() })
    }
}

impl fmt::Display for ArchiveLocation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Directory(dir) => write!(f, "file://{}", dir.display()),
            Self::Bucket { provider, bucket, prefix } => {
                let scheme = SCHEMES.iter().find(|(_, known)| known == provider).map_or("", |(name, _)| name);
                write!(f, "{scheme}://{bucket}{}{prefix}", if prefix.is_empty() { "" } else { "/" })
            }
        }
    }
}

pub(in crate::config) struct ArchiveUrlKey;
pub(in crate::config) struct ArchiveEndpointKey;

impl Field<Option<ArchiveLocation>> for ArchiveUrlKey {
    fn keys(&self, key: &str) -> Vec<Key> {
        vec![Key::new(key, Form::Text)]
    }

    fn read(&self, values: &Values, key: &str, _: Option<ArchiveLocation>) -> Result<Option<ArchiveLocation>> {
        const FORMS: &str = "s3://bucket/prefix, gs://, az:// or file:///path, with letters, digits and -_.= in the \
                             names, and no key; keys go into the provider's own variables";
        values.parse(key, |entry| entry.convert(FORMS, ArchiveLocation::parse))
    }

    fn print(&self, location: &Option<ArchiveLocation>, key: &str, out: &mut NormalForm) {
        location.iter().for_each(|location| out.set(key, location.to_string()));
    }
}

impl Field<Option<String>> for ArchiveEndpointKey {
    fn keys(&self, key: &str) -> Vec<Key> {
        vec![Key::new(key, Form::Text)]
    }

    fn read(&self, values: &Values, key: &str, _: Option<String>) -> Result<Option<String>> {
        let parse = |text: &str| {
            let rest = text.strip_prefix("https://").or(text.strip_prefix("http://"))?.trim_end_matches('/');
            let is_plain = rest.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:/[]".contains(&byte));
            (is_plain && rest.starts_with(|first| first != '/' && first != ':'))
                .then(|| text.trim_end_matches('/').to_owned())
        };
        values.parse(key, |entry: &Entry| {
            entry.convert("a URL with no login or query, such as \"http://minio:9000\"", parse)
        })
    }

    fn print(&self, endpoint: &Option<String>, key: &str, out: &mut NormalForm) {
        endpoint.iter().for_each(|endpoint| out.set(key, endpoint.clone()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_names_a_place_and_nothing_else() {
        let normal = |text| ArchiveLocation::parse(text).map(|location| location.to_string());
        for text in ["s3://b", "gs://b/one/two", "az://b/env=prod", "file:///var/my archive"] {
            assert_eq!(normal(text).as_deref(), Some(text));
        }
        assert_eq!(normal("S3://b/p/").as_deref(), Some("s3://b/p"));
        for text in ["b/p", "s3://", "s3://key:secret@b", "az://b?sig=x", "s3://b/../c", "s3://b//c", "file://dir"] {
            assert_eq!(normal(text), None, "{text}");
        }
    }
}
