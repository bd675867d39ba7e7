//! How snapshots come in, and how snapshots and the stream go out.

pub mod arrival;
pub mod cursor;
pub mod parts;
pub mod reader;
