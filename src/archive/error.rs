//! Why the archive cannot be read or written. No message holds a secret.

use super::bucket::{BucketError, FailureCause};
use super::format::names::ObjectName;
use super::format::object::ObjectDamage;
use crate::protocol::Offset;

#[derive(Debug, thiserror::Error)]
pub enum ArchiveError {
    #[error("there is no archive; set archive.url, or PSYNC_PROXY_ARCHIVE_URL")]
    NotSet,
    #[error(transparent)]
    Bucket(#[from] BucketError),
    #[error("the object {name} in the archive is damaged: {cause}")]
    Damaged { name: String, cause: ObjectDamage },
    #[error("the object {0} is missing from the archive")]
    Missing(String),
    #[error("the archive lacks the stream after offset {0}")]
    Gap(Offset),
    #[error("the archive has objects under {0}/, a format that this release does not know; use a newer one")]
    NewerFormat(String),
    #[error("the archive holds nothing that can be restored")]
    Empty,
    #[error("{0}")]
    NoChoice(String),
    #[error("cannot compress: {0}")]
    Compress(std::io::Error),
    #[error("cannot read what is to be uploaded: {0}")]
    Local(String),
}

impl ArchiveError {
    pub(super) fn damaged(name: ObjectName) -> impl Fn(ObjectDamage) -> Self {
        move |cause| Self::Damaged { name: name.to_string(), cause }
    }

    /// Whether it concerns one object only, so that other objects may still be read.
    pub fn is_of_one_object(&self) -> bool {
        matches!(self, Self::Damaged { .. } | Self::Missing(_))
    }

    pub(super) fn cause(&self) -> FailureCause {
        match self {
            Self::Bucket(error) => error.cause,
            Self::Damaged { .. } | Self::Missing(_) | Self::Gap(_) => FailureCause::Damaged,
            _ => FailureCause::Other,
        }
    }
}
