//! The links to the local Redis.
//!
//! Redis must list each replica, since Sentinel finds them there and `WAIT`, `FAILOVER` and `SHUTDOWN` count them.
//! So a listed replica has a link with its own name and login, which carries its ACKs. Every link gets the same
//! stream: the store is filled from one of them, and the others discard it. Only while no replica is listed does the
//! sidecar keep a link of its own.

mod follow;
pub(super) mod join;
pub(super) mod link;
mod relay;
