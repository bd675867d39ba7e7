//! Fields of `Config` that are put together from several keys, or depend on other keys.

mod archive;
mod commands;
mod login;
mod master;
mod tls;
mod users;

pub(super) use archive::{ArchiveEndpointKey, ArchiveUrlKey};
pub use archive::{ArchiveLocation, Provider};
pub(super) use commands::CommandPatterns;
pub(super) use master::{MasterKeys, UpstreamLogin};
pub(super) use tls::{DonorKeys, DownstreamTlsKeys, UpstreamTlsKeys};
pub(super) use users::{USER_KEYS, USERS, Users};
