//! Which stream the store holds, what is in it, and what it remembers of the master.

pub mod chain;
pub mod contact;
pub mod epoch;
pub mod key_moves;
pub mod marks;
pub mod master_record;
mod named;
pub mod outside;
pub mod profile;
pub mod saved_horizon;
mod spans;
