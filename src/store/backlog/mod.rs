//! The stream: where each part of it is, and when it came. No I/O.

pub mod segments;
pub mod tail;
pub mod timeline;
