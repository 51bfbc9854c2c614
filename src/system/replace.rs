//! Replaces a file in one step, so that a crash or a power cut leaves the old one or the new.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::path::Path;

/// Has `write` fill a temporary file, which takes the place of `path` only if all went well.
///
/// A link is followed. What is not a file, such as a pipe, is written to directly.
pub fn replace<E: From<io::Error>>(
    path: &Path,
    write: impl FnOnce(&Path) -> Result<(), E>,
) -> Result<(), E> {
    let target = path.canonicalize().or_else(|_| std::path::absolute(path))?;
    if target.exists() && !target.is_file() {
        return write(path);
    }
    let unnamed = || io::Error::other("it needs a file name");
    let mut name = OsString::from(format!(".{}.", std::process::id()));
    name.push(path.file_name().ok_or_else(unnamed)?);
    let partial = target.with_file_name(name);
    let result = write(&partial).and_then(|()| Ok(commit(&partial, &target)?));
    if result.is_err() {
        // It may never have been made.
        let _ = fs::remove_file(&partial);
    }
    result
}

fn commit(partial: &Path, target: &Path) -> io::Result<()> {
    File::open(partial)?.sync_all()?;
    fs::rename(partial, target)?;
    if let Some(folder) = target.parent() {
        // Some file systems cannot sync a folder, and the file is whole in any case.
        let _ = File::open(folder).and_then(|folder| folder.sync_all());
    }
    Ok(())
}
