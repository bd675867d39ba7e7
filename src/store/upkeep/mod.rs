//! The threads that keep the directory in step with the state.

pub mod durability;
pub mod writer;
