//! What the end-to-end tests are made of. Everything is synchronous, listens on 127.0.0.1, panics
//! with a reason when it cannot do its job, and stops its processes when dropped.

// A toolbox: no set of tests uses all of it.
#![allow(dead_code, unused_imports)]

mod bucket;
mod certificates;
mod confirmed_writes;
mod damage;
mod http;
mod json;
mod node;
mod proxy;
mod raw_replica;
mod relay;
mod scene;
mod sentinel_nodes;
mod servers;
mod shim;
mod small_cluster;
mod voter;

pub use bucket::*;
pub use certificates::*;
pub use confirmed_writes::*;
pub use damage::*;
pub use http::*;
pub use json::*;
pub use node::*;
pub use proxy::*;
pub use raw_replica::*;
pub use relay::*;
pub use scene::*;
pub use sentinel_nodes::*;
pub use servers::*;
pub use shim::*;
pub use small_cluster::*;
pub use voter::*;
