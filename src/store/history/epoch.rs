//! Counters that tell one stream from the next within a process.

/// Counts changes of id and of history. A connection serves one epoch only.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Epoch(u64);

impl Epoch {
    pub(in crate::store) fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

/// Counts histories, since a new one may come with an old id.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Generation(u64);

impl Generation {
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}
