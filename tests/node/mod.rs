//! Node mode: with a sidecar beside every node, Redis, Sentinel and a Cluster act as they do with none.

mod chaos;
mod cluster;
mod failover;
mod gains;
mod intercept;
mod listing;
mod port;
