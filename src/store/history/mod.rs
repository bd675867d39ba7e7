//! Which stream the store holds, and what it remembers of the master.

pub mod chain;
pub mod epoch;
pub mod master_record;
