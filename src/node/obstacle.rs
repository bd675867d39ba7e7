//! Why a replica that Redis feeds itself is not taken back.

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Obstacle {
    #[error("it has yet to acknowledge an offset from which the sidecar can resume it")]
    NotResumable,
    #[error("it announces no port, so it is not taken for a server")]
    NoPort,
    #[error("the sidecar is not following Redis")]
    NotFollowing,
    #[error("a FAILOVER or a SHUTDOWN is under way")]
    RedisIsBusy,
    #[error("it would get no link, and min-replicas-to-write needs it; raise node.max_links")]
    NoPlace,
    #[error("writes could outrun Redis's backlog while it reconnects; raise repl-backlog-size")]
    BacklogTooShort,
    #[error("the sidecar's user may not list Redis's clients; grant it +client|list +client|kill")]
    MayNotList,
    #[error("the sidecar's user may not close its connection; grant it +client|kill")]
    MayNotKill,
    #[error("the sidecar's user could not ask Redis")]
    NoAnswer,
    #[error("its connection cannot be told from that of another replica, which is not ready to move")]
    Ambiguous,
    #[error("it was disconnected, and dialled Redis again; check the rules, or the port that it replicates from")]
    CameBackDirect,
}

impl Obstacle {
    pub fn missing_right(self) -> Option<&'static str> {
        match self {
            Self::MayNotList => Some("+client|list"),
            Self::MayNotKill => Some("+client|kill"),
            _ => None,
        }
    }

    /// Whether the obstacle stays until an operator acts.
    pub fn is_lasting(self) -> bool {
        matches!(
            self,
            Self::NoPlace | Self::BacklogTooShort | Self::MayNotList | Self::MayNotKill | Self::CameBackDirect
        )
    }
}
