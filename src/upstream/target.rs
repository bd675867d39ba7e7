//! Where the master is thought to be, and on whose word.

use std::fmt;

use crate::config::Address;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Target {
    pub address: Address,
    /// The settings that lead to it: its address, or each Sentinel with the master's name.
    pub named_by: Vec<String>,
    /// True if the operator or a majority of the Sentinels named it. Only then may it bring another history.
    pub is_confirmed: bool,
}

/// What one Sentinel said last.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Vote {
    pub sentinel: Address,
    /// The master and its epoch, or why it names none.
    pub answer: Result<(Address, u64), String>,
}

impl fmt::Display for Vote {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.answer {
            Ok((master, epoch)) => write!(f, "{} names {master} at epoch {epoch}", self.sentinel),
            Err(error) => write!(f, "{}: {error}", self.sentinel),
        }
    }
}
