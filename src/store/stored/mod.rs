//! The data directory as another process reads it, whether or not a proxy is using it. Everything here blocks.

pub mod contents;
mod files;
pub mod points;
