//! Getting the main link up: which server it is, whether to trust it, and what to ask of it.

pub mod follower;
mod fork_pause;
mod fork_point;
mod full_sync;
mod guard;
mod masterless;
mod negotiation;
mod outage;
mod overflow;
pub mod plan;
mod scope;
mod supervise;
mod suspicion;
