//! End-to-end tests: the real binary between real servers. `docs/testing.md` says how to run them.

mod harness;

mod chaos;
mod corruption;
mod crash;
mod data_format;
mod disk_faults;
mod failover;
mod guard;
mod harness_checks;
mod power_loss;
mod rewind;
mod sentinel;
mod wait;
