//! From PSYNC to the last byte of a snapshot. `decide` and `choose` are pure; `stages` acts on them.

mod choose;
pub mod decide;
pub(super) mod obtain;
pub(super) mod queue;
pub(super) mod rate;
pub(super) mod send;
pub(super) mod stages;
mod waiting;
