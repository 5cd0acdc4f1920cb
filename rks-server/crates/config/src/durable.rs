//! Creates folders and files so that they survive a power failure, and computes checksums.

use std::fs::{DirBuilder, File, OpenOptions};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

use sha2::{Digest, Sha256};

/// Creates a folder and its missing parents. A new folder is an entry in its parent, so the
/// parent is synced.
pub fn create_folder(path: &Path, mode: u32) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let Some(parent) = path.parent().filter(|_| !path.is_dir()) else { return Ok(()) };
    create_folder(parent, mode)?;
    match DirBuilder::new().mode(mode).create(&path) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists && path.is_dir() => {}
        result => result?,
    }
    File::open(parent)?.sync_all()
}

/// Writes `NAME.part`, syncs it, renames it to `NAME` and syncs the folder.
pub fn write_file<E: From<io::Error>>(
    folder: &Path,
    name: &str,
    mode: u32,
    write: impl FnOnce(&mut File) -> Result<(), E>,
) -> Result<(), E> {
    let temporary = folder.join(format!("{name}.part"));
    let mut file =
        OpenOptions::new().write(true).create(true).truncate(true).mode(mode).open(&temporary)?;
    write(&mut file)?;
    file.sync_all()?;
    std::fs::rename(temporary, folder.join(name))?;
    Ok(File::open(folder)?.sync_all()?)
}

/// The SHA-256 of the rest of the input, in hex.
pub fn sha256(mut input: impl Read) -> io::Result<String> {
    let (mut hash, mut buffer) = (Sha256::new(), vec![0; 1 << 16]);
    while let length @ 1.. = input.read(&mut buffer)? {
        hash.update(&buffer[..length]);
    }
    Ok(hex::encode(hash.finalize()))
}
