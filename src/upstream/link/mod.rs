//! Getting the main link up: which server it is, whether to trust it, and what to ask of it.

pub mod follower;
mod fork_pause;
mod full_sync;
mod guard;
mod join;
mod masterless;
pub mod mode;
mod negotiation;
mod outage;
mod overflow;
pub mod plan;
mod probe;
mod scope;
mod suspicion;
