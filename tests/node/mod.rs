//! Node mode: with a sidecar beside every node, Redis, Sentinel and a Cluster act as they do with none.

mod addresses;
mod chaos;
mod clients;
mod cluster;
mod cluster_tls;
mod failover;
mod gains;
mod hosts;
mod injected_rules;
mod intercept;
mod listing;
mod moments;
mod orphans;
mod own_link;
mod passwords;
mod port;
mod short_tail;
mod take_back;
