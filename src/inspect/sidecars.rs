//! Asks admin ports for their status, and tells which node each answer belongs to.

use std::sync::Arc;

use crate::admin::client::{Api, ApiError};
use crate::admin::status::Status;
use crate::config::Address;
use crate::protocol::Info;
use crate::upstream::resolve;

pub type SidecarAnswer = Result<Arc<Status>, NoSidecar>;

/// Why a sidecar gave no status. The variants that say the most about a node come first.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum NoSidecar {
    #[error("the admin port {0} gave no answer in time")]
    Silent(Address),
    #[error("the admin port {0} cannot be asked: {1}")]
    Failed(Address, String),
    #[error("nothing listens on the admin port {0}")]
    Refused(Address),
    #[error("the proxy at the admin port {0} belongs to another node")]
    OfAnother(Address),
}

pub async fn ask(admin: &Address) -> SidecarAnswer {
    let failed = |cause: &dyn ToString| NoSidecar::Failed(admin.clone(), cause.to_string());
    let mut failure = NoSidecar::Refused(admin.clone());
    for record in resolve(admin).await.map_err(|error| failed(&error))? {
        match async { Api::new(record)?.status().await }.await {
            Ok(status) => return Ok(Arc::new(status)),
            Err(ApiError::Unreachable { source, .. }) if source.kind() == std::io::ErrorKind::ConnectionRefused => {}
            Err(ApiError::Unreachable { source, .. }) => failure = failed(&source),
            Err(ApiError::Foreign { cause, .. }) => failure = failed(&cause),
            Err(error) => failure = failed(&error),
        }
    }
    Err(failure)
}

/// Whether `status` is from the sidecar of the server that gave `info`, or from that very proxy.
/// `None` if one of the two does not tell.
pub fn is_of_process(status: &Status, info: Option<&Info>) -> Option<bool> {
    let run_id = status.node.as_ref().map_or(Some(&status.run_id), |node| node.run_id.as_ref());
    Some(*run_id.filter(|id| !id.is_empty())? == info?.run_id)
}

/// Whether a node on the same host that is known by `port` would be this proxy's.
pub fn is_of_port(status: &Status, port: u16) -> bool {
    let redis = status.upstream.address.as_deref().filter(|_| status.node.is_some());
    [Some(status.listen.as_str()), redis].into_iter().flatten().any(|address| port_of(address) == Some(port))
}

pub fn port_of(address: &str) -> Option<u16> {
    address.rsplit_once(':')?.1.parse().ok()
}
