//! What a server's directory holds, and whether our data may take its place.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use crate::protocol::{Offset, Position, RdbCheck, RdbError, RdbFields, ReplId};
use crate::store::History;
use crate::terminal::ProgressDisplay;

/// Any file of an AOF in `dir`: the single file of Redis 6, or one in the directory of later versions.
pub fn find_aof(dir: &Path) -> io::Result<Option<PathBuf>> {
    let is_part = |path: &Path| path.extension().is_some_and(|extension| extension == "aof" || extension == "manifest");
    for entry in fs::read_dir(dir)? {
        let path = entry?.path();
        // One that cannot be listed, such as lost+found, is of no use to the server either.
        let mut inner = fs::read_dir(&path).into_iter().flatten().flatten().map(|entry| entry.path());
        if let Some(part) = inner.find(|path| is_part(path)).or(is_part(&path).then_some(path)) {
            return Ok(Some(part));
        }
    }
    Ok(None)
}

/// How an RDB file relates to the data that we can give.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RdbStanding {
    Older(Offset),
    Level,
    Newer(Offset),
    /// It is of another history, or of a branch that ours has left, or does not say.
    Foreign,
}

impl RdbStanding {
    /// `end` is how far our data goes on `history`. Having the `reused` id proves nothing.
    pub fn of(file: Option<Position>, history: &History, end: Offset, reused: Option<ReplId>) -> Self {
        let is_ours = |file: &Position| history.holds(*file) && !history.is_ambiguous(*file) && reused != Some(file.id);
        match file.filter(is_ours).map(|file| file.offset) {
            None => Self::Foreign,
            Some(offset) if offset < end => Self::Older(offset),
            Some(offset) if offset == end => Self::Level,
            Some(offset) => Self::Newer(offset),
        }
    }
}

/// Where the file says that it was taken. `Ok(None)` if there is no file.
pub fn read_fields(path: &Path) -> io::Result<Option<RdbFields>> {
    let file = match File::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        file => file?,
    };
    let mut start = Vec::new();
    file.take(RdbFields::START_LEN).read_to_end(&mut start)?;
    Ok(Some(RdbFields::parse(&start)))
}

/// Reads all of it, since only the checksum vouches for its fields.
pub fn check_rdb(path: &Path) -> io::Result<Result<(), RdbError>> {
    let mut file = File::open(path)?;
    let (total, mut done) = (file.metadata()?.len(), 0);
    let mut display = ProgressDisplay::new();
    let mut check = RdbCheck::default();
    let mut buffer = vec![0; 1 << 20];
    while let len @ 1.. = file.read(&mut buffer)? {
        check.update(&buffer[..len]);
        done += len as u64;
        display.show("Checking the server's file", done, total);
    }
    Ok(check.finish())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_file_on_the_way_to_our_data_is_older() {
        let mut history = History::new(ReplId::of('a'));
        history.switch(ReplId::of('b'), Position::of('a', 1000));
        let standing = |id, offset| RdbStanding::of(Some(Position::of(id, offset)), &history, Offset::new(2000), None);
        assert_eq!(standing('a', 1000), RdbStanding::Older(Offset::new(1000)));
        assert_eq!([standing('a', 1001), standing('c', 5)], [RdbStanding::Foreign; 2]);
        assert_eq!(
            [standing('b', 2000), standing('b', 2001)],
            [RdbStanding::Level, RdbStanding::Newer(Offset::new(2001))]
        );

        let early = Some(Position::of('b', 1500));
        let again = history.replaced_by(ReplId::of('b'), Some(Offset::new(1800)));
        assert_eq!(RdbStanding::of(early, &again, Offset::new(2000), None), RdbStanding::Foreign);
        assert_eq!(RdbStanding::of(early, &history, Offset::new(2000), Some(ReplId::of('b'))), RdbStanding::Foreign);
    }
}
