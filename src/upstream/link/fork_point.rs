//! Starts the first history where the upstream's previous id ended, so that replicas on that id resume here too.

use crate::protocol::{Info, Position};

/// Where to ask for the stream, if the upstream's backlog reaches back to its last change of id. That is the only
/// offset in it that is known to lie between two commands.
pub fn fork_point(info: &Info, backlog_size: u64) -> Option<Position> {
    let offset = info.previous?.offset;
    let fits = info.position.offset.since(offset) <= backlog_size / 2;
    let master_would_resume = info.master_backlog.is_some_and(|backlog| backlog.start <= offset);
    (fits && master_would_resume && info.backlog_covers(offset)).then_some(Position { id: info.position.id, offset })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::Offset;

    #[test]
    fn the_fork_must_be_in_the_upstreams_backlog_and_fit_into_ours() {
        let info = Info::of(Position::of('b', 1500), Some(Position::of('a', 1000)));
        assert_eq!(fork_point(&info, 1000), Some(Position::of('b', 1000)));
        assert_eq!(fork_point(&info, 999), None);
        assert_eq!(
            fork_point(&Info { backlog: Some(Offset::new(1001)..=Offset::new(1500)), ..info.clone() }, 1000),
            None
        );
        assert_eq!(fork_point(&Info { previous: None, ..info }, 1000), None);
    }
}
