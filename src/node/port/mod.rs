//! The port, which answers as the local Redis does because Redis does the answering.
//!
//! `admit` lets a connection in, and `dial` gives it one to Redis.
//! `handshake` passes a replica's first commands to Redis and looks at them. At `PSYNC`, `route` decides whether the
//! sidecar feeds the replica, which `fed` then keeps listed with Redis. Everything else is a `splice`.
//! `orphan` serves the replicas of a Redis that has gone.

mod admit;
mod bound;
pub(super) mod dial;
mod fed;
mod handshake;
mod locked_out;
mod login;
mod orphan;
mod route;
mod session;
mod splice;
