//! `copy-binary`: puts this program where another container can run it. Its own image has no `cp`.

use std::fs::{File, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

/// `target` is a file or a directory. Returns the file's path.
pub fn run(target: &Path) -> io::Result<PathBuf> {
    let path = if target.is_dir() { target.join("psync-proxy") } else { target.into() };
    if path.as_os_str().as_encoded_bytes().ends_with(b"/") {
        return Err(io::ErrorKind::NotFound.into());
    }
    // A rename is never seen half done, and works while an earlier copy is running.
    let mut draft = tempfile::NamedTempFile::new_in(path.with_file_name("."))?;
    io::copy(&mut File::open("/proc/self/exe")?, draft.as_file_mut())?;
    draft.as_file().set_permissions(Permissions::from_mode(0o755))?;
    draft.persist(&path)?;
    Ok(path)
}
