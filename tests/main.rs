//! End-to-end tests: the real binary between real servers. `docs/testing.md` says how to run them.

mod harness;

mod auth;
mod backup;
mod chaos;
mod cli;
mod commands;
mod corruption;
mod crash;
mod crowds;
mod data_format;
mod disk_budget;
mod disk_faults;
mod donors;
mod failover;
mod guard;
mod handshake;
mod harness_checks;
mod hosted_masters;
mod limits;
mod metrics;
mod power_loss;
mod reload;
mod replaced_master;
mod replication;
mod restore;
mod rewind;
mod rollback;
mod sentinel;
mod shutdown;
mod slow_syncs;
mod snapshots;
mod startup;
mod tls;
mod versions;
mod wait;
