//! Where an export goes. A file gets its name only when it is whole and synced.

use std::fs::{self, File, OpenOptions};
use std::io::{self, IsTerminal, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, OFlags};

use crate::recover::error::RecoverError;
use crate::recover::target::writeback::{PageCache, Writeback};

pub struct ExportFile {
    file: File,
    /// What messages call the output.
    pub name: String,
    /// `None` for a pipe or a device, from which nothing can be taken back.
    draft: Option<(DraftFile, Writeback)>,
}

struct DraftFile {
    target: PathBuf,
    partial: PathBuf,
    /// Where the file system allows it, the file has no name meanwhile, so that even `kill -9` leaves nothing.
    unnamed: bool,
}

impl Drop for DraftFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.partial);
    }
}

impl ExportFile {
    pub fn create(path: &Path, data_dir: &Path, pages: PageCache) -> Result<Self, RecoverError> {
        let to_stdout = path == Path::new("-");
        let name = if to_stdout { "standard output".to_owned() } else { path.display().to_string() };
        let existing = path.canonicalize().ok().filter(|_| !to_stdout);
        if existing.as_ref().is_some_and(|path| path.parent() == data_dir.canonicalize().ok().as_deref()) {
            return Err(RecoverError::OwnFile(name));
        }
        let opened = if to_stdout {
            io::stdout().as_fd().try_clone_to_owned().map(|fd| (fd.into(), None))
        } else if path.exists() && !path.is_file() {
            OpenOptions::new().write(true).open(path).map(|file| (file, None))
        } else {
            open_draft(existing.as_deref().unwrap_or(path))
                .and_then(|(file, draft)| Writeback::start(&file, pages).map(|syncs| (file, Some((draft, syncs)))))
        };
        let (file, draft) = opened.map_err(|source| RecoverError::Write { target: name.clone(), source })?;
        if file.is_terminal() {
            return Err(RecoverError::Terminal);
        }
        Ok(Self { file, name, draft })
    }

    /// Wraps a file that has no name, and that this command reads back itself.
    pub fn temporary(file: File) -> Self {
        Self { file, name: "a temporary file".into(), draft: None }
    }

    pub fn is_stream(&self) -> bool {
        self.draft.is_none()
    }

    pub fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all(bytes)?;
        self.draft.iter_mut().for_each(|(_, writeback)| writeback.note_added(bytes.len()));
        Ok(())
    }

    pub fn error(&self, source: io::Error) -> RecoverError {
        RecoverError::Write { target: self.name.clone(), source }
    }

    /// Changes the file's owner, for a server that runs as another user than this command.
    pub fn give_to(&self, owner: &fs::Metadata) -> io::Result<()> {
        std::os::unix::fs::fchown(&self.file, Some(owner.uid()), Some(owner.gid()))
    }

    pub fn finish(self) -> io::Result<()> {
        let Some((draft, writeback)) = self.draft else { return Ok(()) };
        self.file.sync_all().and(writeback.finish())?;
        if draft.unnamed {
            let link = format!("/proc/self/fd/{}", self.file.as_raw_fd());
            rustix::fs::linkat(CWD, link, CWD, &draft.partial, AtFlags::SYMLINK_FOLLOW)?;
        }
        fs::rename(&draft.partial, &draft.target)?;
        // Not every file system syncs a directory, and the file is whole either way.
        let _ = File::open(draft.target.with_file_name(".")).and_then(|dir| dir.sync_all());
        Ok(())
    }
}

fn open_draft(target: &Path) -> io::Result<(File, DraftFile)> {
    let name = target.file_name().filter(|_| !target.as_os_str().as_encoded_bytes().ends_with(b"/"));
    name.ok_or(io::ErrorKind::IsADirectory)?;
    let partial = target.with_file_name(format!(".psync-proxy-{:08x}.partial", fastrand::u32(..)));
    let mut options = OpenOptions::new();
    options.write(true).mode(0o600);
    let unnamed = options.clone().custom_flags(OFlags::TMPFILE.bits().cast_signed()).open(target.with_file_name("."));
    let unnamed = unnamed.ok().filter(|_| Path::new("/proc/self/fd").exists());
    let draft = DraftFile { target: target.into(), partial, unnamed: unnamed.is_some() };
    Ok((unnamed.map_or_else(|| options.create_new(true).open(&draft.partial), Ok)?, draft))
}
