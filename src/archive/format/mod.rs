//! Format 1 of the archive: the names of objects, their bytes, and what is recorded of a history. No I/O.

pub mod buffer;
pub mod names;
pub mod object;
pub mod record;
pub mod slots;
mod unpack;
