//! The links to the upstream. The master counts connections, so each link speaks for a rank among the replicas, for
//! one replica, or for nobody.
//!
//! `wanted` says which links should exist, `join` opens one without a fork, and `relay` serves them all: one fills the
//! store, the others discard the same stream, and each carries its own ACKs.

pub mod join;
mod link;
#[cfg(test)]
mod model;
mod outlook;
mod relay;
mod requests;
mod set;
mod wanted;

pub use link::Speaker;
pub use outlook::admit;
pub use requests::{LinkRequest, LinkRequests};
pub use set::Links;
