//! Reads the stream as commands, which the proxy itself never needs to do.

pub mod key_positions;
pub mod parser;
