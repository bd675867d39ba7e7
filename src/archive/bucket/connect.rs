//! Makes the client for a URL, with the keys that the provider's own tools would find.

use std::path::PathBuf;
use std::sync::Arc;

use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};
use object_store::azure::{AzureConfigKey, MicrosoftAzureBuilder};
use object_store::gcp::{GoogleCloudStorageBuilder, GoogleConfigKey};
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{ClientConfigKey, ObjectStore, RetryConfig};

use super::error::{BucketError, FailureCause};
use crate::config::{ArchiveLocation, Provider};
use crate::net::crypto_provider;

/// The variable that holds each part of a static key, and its name in the file of credentials.
const AWS_KEY_PARTS: [(AmazonS3ConfigKey, &str); 3] = [
    (AmazonS3ConfigKey::AccessKeyId, "aws_access_key_id"),
    (AmazonS3ConfigKey::SecretAccessKey, "aws_secret_access_key"),
    (AmazonS3ConfigKey::Token, "aws_session_token"),
];

pub fn client(location: &ArchiveLocation, endpoint: Option<&str>) -> Result<Arc<dyn ObjectStore>, BucketError> {
    // The client refuses to start in an image that has no authorities, although plain HTTP needs none.
    client_with(location, endpoint, &[]).or_else(|error| match is_plain_http(endpoint) {
        true => client_with(location, endpoint, &[(ClientConfigKey::NoSystemCertificates, "true")]),
        false => Err(error),
    })
}

fn is_plain_http(endpoint: Option<&str>) -> bool {
    endpoint.is_some_and(|url| url.starts_with("http:"))
}

fn client_with(
    location: &ArchiveLocation,
    endpoint: Option<&str>,
    options: &[(ClientConfigKey, &str)],
) -> Result<Arc<dyn ObjectStore>, BucketError> {
    let url = location.to_string();
    let unusable = |error: object_store::Error| BucketError::of_settings(FailureCause::Other, &url, &error.to_string());
    let (provider, bucket, prefix) = match location {
        ArchiveLocation::Directory(dir) => {
            return Ok(Arc::new(LocalFileSystem::new_with_prefix(dir).map_err(unusable)?.with_fsync(true)));
        }
        ArchiveLocation::Bucket { provider, bucket, prefix } => (provider, bucket, prefix),
    };
    // The HTTP client has no other way to learn it. It fails only if one is installed already.
    let _ = Arc::unwrap_or_clone(crypto_provider()).install_default();
    // The crate would log each answer that it retries, and its one deadline suits no object's size.
    let retry = RetryConfig { max_retries: 0, ..RetryConfig::default() };
    let allow_http = is_plain_http(endpoint).then_some((ClientConfigKey::AllowHttp, "true"));
    let options = options.iter().copied().chain([(ClientConfigKey::Timeout, "1h")]).chain(allow_http);
    let store: Box<dyn ObjectStore> = match provider {
        Provider::S3 => {
            let mut builder = with_aws_key(AmazonS3Builder::from_env())
                .map_err(|problem| BucketError::of_settings(FailureCause::WrongKey, &url, problem))?
                .with_bucket_name(bucket)
                .with_retry(retry);
            builder = options.fold(builder, |all, (key, value)| all.with_config(AmazonS3ConfigKey::Client(key), value));
            builder =
                endpoint.into_iter().fold(builder, |all, url| all.with_config(AmazonS3ConfigKey::S3Endpoint, url));
            Box::new(builder.build().map_err(unusable)?)
        }
        Provider::Google => {
            let mut builder = GoogleCloudStorageBuilder::from_env().with_bucket_name(bucket).with_retry(retry);
            builder = options.fold(builder, |all, (key, value)| all.with_config(GoogleConfigKey::Client(key), value));
            builder = endpoint.into_iter().fold(builder, GoogleCloudStorageBuilder::with_base_url);
            Box::new(builder.build().map_err(unusable)?)
        }
        Provider::Azure => {
            let mut builder = MicrosoftAzureBuilder::from_env().with_container_name(bucket).with_retry(retry);
            builder = options.fold(builder, |all, (key, value)| all.with_config(AzureConfigKey::Client(key), value));
            builder = endpoint.into_iter().fold(builder, |all, url| all.with_endpoint(url.into()));
            Box::new(builder.build().map_err(unusable)?)
        }
    };
    Ok(Arc::new(PrefixStore::new(store, Path::parse(prefix).map_err(|error| unusable(error.into()))?)))
}

/// The crate reads the variables and asks the platform, but knows no file of credentials.
fn with_aws_key(mut builder: AmazonS3Builder) -> Result<AmazonS3Builder, &'static str> {
    let has = |builder: &AmazonS3Builder, key| builder.get_config_value(&key).is_some();
    let has_role = [
        AmazonS3ConfigKey::WebIdentityTokenFile,
        AmazonS3ConfigKey::ContainerCredentialsRelativeUri,
        AmazonS3ConfigKey::ContainerCredentialsFullUri,
    ]
    .into_iter()
    .any(|key| has(&builder, key));
    let file = if has_role || has(&builder, AmazonS3ConfigKey::AccessKeyId) { None } else { aws_credentials_file() };
    let profile = std::env::var("AWS_PROFILE").unwrap_or_else(|_| "default".into());
    for (key, name) in AWS_KEY_PARTS {
        let in_file = file.as_deref().and_then(|file| profile_value(file, &profile, name));
        let Some(value) = in_file.map(str::to_owned).or_else(|| builder.get_config_value(&key)) else { continue };
        // A Secret that was made with `echo` ends in a line break.
        if !value.trim().bytes().all(|byte| byte.is_ascii_graphic() || byte == b' ') {
            return Err("the AWS key has a character that no key has");
        }
        builder = builder.with_config(key, value.trim());
    }
    let may_ask_host = !std::env::var("AWS_EC2_METADATA_DISABLED").is_ok_and(|is| is.eq_ignore_ascii_case("true"));
    if has_role || may_ask_host || has(&builder, AmazonS3ConfigKey::AccessKeyId) {
        Ok(builder)
    } else {
        Err("there is no key; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
    }
}

fn aws_credentials_file() -> Option<String> {
    let named = std::env::var_os("AWS_SHARED_CREDENTIALS_FILE").map(PathBuf::from);
    std::fs::read_to_string(named.or_else(|| Some(std::env::home_dir()?.join(".aws/credentials")))?).ok()
}

fn profile_value<'a>(file: &'a str, profile: &str, name: &str) -> Option<&'a str> {
    let header = format!("[{profile}]");
    let section = file.lines().map(str::trim).skip_while(|line| *line != header).skip(1);
    let mut pairs = section.take_while(|line| !line.starts_with('[')).filter_map(|line| line.split_once('='));
    pairs.find(|(key, _)| key.trim_end() == name).map(|(_, value)| value.trim_start())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_profile_gives_only_its_own_values() {
        let file = "[default]\nkey = one\n\n[backup]\r\n# key = none\nkey=two=\nother = 3\n";
        let value = |profile, name| profile_value(file, profile, name);
        assert_eq!([value("default", "key"), value("backup", "key")], [Some("one"), Some("two=")]);
        assert_eq!([value("default", "other"), value("absent", "key")], [None, None]);
    }
}
