//! `copy-binary`: puts this program where another container can run it. Its own image has no `cp`.

use std::fs::{File, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use crate::inject::ROOTS_FILE;

/// `target` is a file or a directory. Returns the file's path.
pub fn run(target: &Path, with_roots: bool) -> io::Result<PathBuf> {
    let path = if target.is_dir() { target.join("psync-proxy") } else { target.into() };
    if path.as_os_str().as_encoded_bytes().ends_with(b"/") {
        return Err(io::ErrorKind::NotFound.into());
    }
    // A rename is never seen half done, and works while an earlier copy is running.
    let mut draft = tempfile::NamedTempFile::new_in(path.with_file_name("."))?;
    io::copy(&mut File::open("/proc/self/exe")?, draft.as_file_mut())?;
    draft.as_file().set_permissions(Permissions::from_mode(0o755))?;
    draft.persist(&path)?;
    if with_roots {
        let roots = rustls_native_certs::load_native_certs().certs;
        let blocks = Vec::from_iter(roots.iter().map(|root| pem::Pem::new("CERTIFICATE", root.to_vec())));
        std::fs::write(path.with_file_name(ROOTS_FILE), pem::encode_many(&blocks))?;
    }
    Ok(path)
}
