//! The port, which answers as the local Redis does because Redis does the answering.
//!
//! `handshake` passes a replica's first commands to Redis and looks at them. At `PSYNC`, `route` decides whether the
//! sidecar feeds the replica, which `fed` then keeps listed with Redis. Everything else is a `splice`.

mod fed;
mod handshake;
mod login;
mod route;
mod session;
mod splice;
