//! Node mode: a sidecar beside every Redis node, under Sentinel or in a Cluster. The plain mode uses none of this.
//!
//! `port` stands in for Redis's own port: it passes clients through, and hands replicas to `downstream`. `links`
//! lists those replicas with Redis under their own names. `local_redis` watches Redis for both, and `take_back`
//! returns replicas that Redis has been feeding itself. `docs/node-mode.md` says what a user sees.

mod caught_up;
mod links;
mod local_redis;
mod port;
mod report;
mod routes;
mod shared;
mod take_back;

pub use caught_up::CaughtUp;
pub use report::NodeStatus;
pub use routes::Route;
pub use shared::Node;
