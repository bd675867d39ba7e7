//! Why `inject` refuses. Each message names the flag that settles it, if one does.

#[derive(Debug, thiserror::Error)]
pub enum InjectError {
    #[error("the input has no objects; if it comes from another command, that one may have failed")]
    NoObjects,
    #[error("document {0} is not a Kubernetes object: it needs `kind` and `apiVersion`")]
    NotAnObject(usize),
    #[error(
        "no StatefulSet in the input runs Redis or Valkey, as far as can be told; name its container with --container"
    )]
    NoRedis,
    #[error("Redis runs in the Deployment {0}, but only a StatefulSet can get a sidecar; turn on the chart's replicas")]
    OnlyDeployment(String),
    #[error("the input has no StatefulSet {0} that runs Redis or Valkey; check --only, or add --container")]
    NoSuchStatefulSet(String),
    #[error("{object}: {why}")]
    Object { object: String, why: Unsuitable },
}

/// What is wrong with one object.
#[derive(Debug, thiserror::Error)]
pub enum Unsuitable {
    #[error("{0} does not have the form that Kubernetes expects")]
    Malformed(String),
    #[error("its annotation {0} is damaged, or from a later version of psync-proxy")]
    Record(&'static str),
    #[error(
        "it belongs to {0}, whose operator would undo any change; see \"Operators\" in docs/guides/join-a-chart.md, or \
         pass it by with --only"
    )]
    Owned(String),
    #[error("it has {0}, which inject did not add; take that out first, or pass it by with --only")]
    NameTaken(String),
    #[error("its pods use the host's network, where the rules and the sidecar's ports would be the whole node's")]
    HostNetwork,
    #[error("the containers {0} all look like Redis; name one with --container")]
    SeveralServers(String),
    #[error("cannot tell Redis's port; give --port")]
    Port,
    #[error(
        "cannot tell Redis's password, since {0}. Give --password-secret NAME:KEY, with --username for an ACL user, \
         or --no-password"
    )]
    Password(String),
    #[error(
        "the ACL user {0} lacks a right that the sidecar needs: +psync, +replconf or +info. Grant them, or name \
         another user with --username and --password-secret"
    )]
    Rights(String),
    #[error("Redis has renamed {0}, which the sidecar needs")]
    Renamed(&'static str),
    #[error(
        "Redis mounts the volume {0}, and may use TLS. Add its ConfigMaps to the input, or give --directive \
         tls-port=0 if it does not, or else tls-port, tls-cert-file, tls-key-file and tls-ca-cert-file in that way"
    )]
    MaybeTls(String),
    #[error("Redis uses TLS, but cannot tell its {0}; give --directive {0}=PATH")]
    TlsFile(&'static str),
    #[error("the sidecar needs {0}, which is on none of the volumes that Redis's container mounts")]
    NotMounted(String),
    #[error("cannot tell the size of the claim {0}; add it to the input, or give --backlog-size")]
    ClaimSize(String),
    #[error(
        "the claim {name} has {size}, but Redis and the sidecar would need {need}. Enlarge it, lower --backlog-size, \
         or give --no-claim"
    )]
    ClaimTooSmall { name: String, size: String, need: String },
    #[error(
        "its pods are evicted above their ephemeral-storage limit, and nothing bounds the size of a snapshot; give \
         --snapshot-size"
    )]
    SnapshotSize,
    #[error(
        "--advertise has to move Redis to another port, and cannot: {0}. Leave the flag out, or see \"With no \
         NET_ADMIN\" in docs/guides/join-a-chart.md"
    )]
    CannotMove(&'static str),
    #[error("cannot tell which directory on a volume holds Redis's data; give --directive dir=PATH")]
    DataDirectory,
}
