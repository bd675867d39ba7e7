//! Looks at a deployment from the command line, and changes nothing in it.
//!
//! `survey` finds the nodes and asks each, `overview` makes the rows of `status --all` from that, and `doctor` adds the
//! checks that need a login or a connection of their own. Whatever a running proxy can judge, it judges itself: its
//! verdicts are passed on as they are.

mod cluster;
pub mod doctor;
pub mod overview;
mod sidecars;
pub mod survey;
