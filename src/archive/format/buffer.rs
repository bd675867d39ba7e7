//! Room for the bytes of a large object, which goes back to the system as soon as it is freed.
//!
//! glibc keeps a freed block of up to 32 MiB for the thread that allocated it, so each of the archive's threads would
//! come to hold its largest object for good. A larger block is always a mapping of its own, and the part of it that is
//! never written costs no memory.

const SMALL: usize = 512 << 10;
const ALWAYS_MAPPED: usize = 33 << 20;

/// Makes room for `more` bytes.
pub fn reserve(buffer: &mut Vec<u8>, more: usize) {
    let is_large = buffer.len().saturating_add(more) > SMALL;
    buffer.reserve(if is_large { more.max(ALWAYS_MAPPED.saturating_sub(buffer.len())) } else { more });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_large_object_gets_a_mapping_and_then_never_moves() {
        let mut buffer = Vec::new();
        reserve(&mut buffer, 1000);
        assert!((1000..SMALL).contains(&buffer.capacity()));
        for _ in 0..32 {
            reserve(&mut buffer, 1 << 20);
            buffer.resize(buffer.len() + (1 << 20), 1);
            assert_eq!(buffer.capacity(), ALWAYS_MAPPED);
        }
    }
}
