//! Receive buffers that are used again once every slice of them has been dropped.
//!
//! Freeing them would not do: glibc keeps what is freed for the thread that allocated it, and a task moves between
//! threads, so the process would come to hold the peak once for each worker.

use std::collections::VecDeque;

use bytes::BytesMut;

pub struct Buffers {
    size: usize,
    /// An empty slice of each buffer, oldest first.
    lent: VecDeque<BytesMut>,
}

impl Buffers {
    pub fn of_size(size: usize) -> Self {
        Self { size, lent: VecDeque::new() }
    }

    /// An empty buffer. Beyond `keep` bytes in all, the oldest are left to be freed.
    pub fn lend(&mut self, keep: u64) -> BytesMut {
        let free = self.lent.iter_mut().position(|buffer| buffer.try_reclaim(self.size));
        let reused = free.and_then(|at| self.lent.remove(at));
        let mut buffer = reused.unwrap_or_else(|| BytesMut::with_capacity(self.size));
        self.lent.push_back(buffer.split());
        let most = usize::try_from(keep / self.size as u64).unwrap_or(usize::MAX);
        self.lent.drain(..self.lent.len().saturating_sub(most));
        buffer
    }
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;

    use super::*;

    fn filled(buffers: &mut Buffers, byte: u8, keep: u64) -> Bytes {
        let mut buffer = buffers.lend(keep);
        assert_eq!((buffer.len(), buffer.capacity()), (0, 100));
        buffer.resize(100, byte);
        buffer.freeze()
    }

    #[test]
    fn a_buffer_is_used_again_only_after_its_last_slice() {
        let mut buffers = Buffers::of_size(100);
        let slice = filled(&mut buffers, 1, 1000).slice(..1);
        let _second = filled(&mut buffers, 2, 1000);
        assert_eq!((slice[0], buffers.lent.len()), (1, 2));

        let address = slice.as_ptr();
        drop(slice);
        assert_eq!(filled(&mut buffers, 3, 1000).as_ptr(), address);
        assert_eq!(buffers.lent.len(), 2);
    }

    #[test]
    fn a_buffer_that_is_never_dropped_does_not_make_the_rest_pile_up() {
        let mut buffers = Buffers::of_size(100);
        let stuck = filled(&mut buffers, 1, 300);
        for _ in 0..20 {
            filled(&mut buffers, 2, 300);
            assert_eq!(buffers.lent.len(), 2);
        }
        let _held: Vec<_> = (0..20).map(|_| filled(&mut buffers, 3, 300)).collect();
        assert_eq!(buffers.lent.len(), 3);
        assert!(stuck.is_unique() && stuck[..] == [1; 100]);
    }
}
