//! Replaces a file in one step, so that a crash or a power cut leaves the old one or the new.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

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

/// The same, for a file that only its owner may read.
pub fn replace_privately(path: &Path, bytes: &[u8]) -> io::Result<()> {
    replace(path, |partial| {
        let mut options = File::options();
        options.write(true).create(true).truncate(true).mode(0o600);
        options.open(partial)?.write_all(bytes)
    })
}

/// A free name beside `path` such as `state.json.damaged-1`, under which to keep it.
pub fn name_to_keep(path: &Path, word: &str) -> PathBuf {
    let numbered = |number: u64| {
        let mut name = path.as_os_str().to_owned();
        name.push(format!(".{word}-{number}"));
        PathBuf::from(name)
    };
    let mut names = (1..).map(numbered);
    names
        .find(|name| !name.exists())
        .expect("numbers never end")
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
