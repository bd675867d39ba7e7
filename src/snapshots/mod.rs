//! Keeps a snapshot at hand: whether the cached one is fresh, who wants another, and fetching it.

mod demand;
pub mod fetch;
pub mod freshness;
mod key_watch;

pub use demand::{Demand, FetchStart, FetchState, Fetched, Want, Wanted};
pub use key_watch::{KeyWatch, order_from_master};
