//! Care for the user's files.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use indicatif::DecimalBytes;

use crate::system::replace;

/// The most audio that is written to one file, in bytes.
pub const AUDIO_LIMIT: u64 = 1_000_000_000_000;
pub const STANDARD_INPUT: &str = "standard input";

/// Whether `path` stands for standard input or output.
pub fn is_dash(path: &Path) -> bool {
    path.as_os_str() == "-"
}

/// Where an input is found in the file system.
pub fn input_path(path: &Path) -> &Path {
    if is_dash(path) {
        Path::new("/dev/stdin")
    } else {
        path
    }
}

/// What an input is called in messages.
pub fn input_name(path: &Path) -> String {
    if is_dash(path) {
        STANDARD_INPUT.to_owned()
    } else {
        path.display().to_string()
    }
}

/// Fails if writing `output` would destroy one of `inputs`, under whatever name.
pub fn ensure_distinct(output: &Path, inputs: &[impl AsRef<Path>]) -> Result<()> {
    let identity = |path: &Path| path.metadata().ok().map(|file| (file.dev(), file.ino()));
    for input in inputs.iter().map(AsRef::as_ref) {
        let same = input == output
            || identity(output).is_some_and(|id| Some(id) == identity(input_path(input)));
        ensure!(
            !same,
            "writing {} would overwrite {}; choose another name",
            output.display(),
            input_name(input)
        );
    }
    Ok(())
}

/// Fails early, before any work is done, if `output` cannot be a file.
pub fn ensure_creatable(output: &Path) -> Result<()> {
    let folder = output
        .parent()
        .filter(|folder| !folder.as_os_str().is_empty());
    if let Some(folder) = folder.filter(|folder| !folder.is_dir()) {
        bail!(
            "cannot write {}: there is no folder {}",
            output.display(),
            folder.display()
        );
    }
    ensure!(
        !output.is_dir(),
        "cannot write {}: it is a folder; name a file",
        output.display()
    );
    Ok(())
}

/// Fails early if `size` bytes of audio are past the limit.
pub fn ensure_within_limit(size: u64) -> Result<()> {
    ensure!(
        size <= AUDIO_LIMIT,
        "that is {} of audio, and the limit is {}; shorten --duration",
        DecimalBytes(size),
        DecimalBytes(AUDIO_LIMIT)
    );
    Ok(())
}

/// Fails early if `size` bytes of audio do not fit on the disk of `output`.
pub fn ensure_room(output: &Path, size: u64) -> Result<()> {
    let target = output
        .canonicalize()
        .or_else(|_| std::path::absolute(output))?;
    let is_device = target.exists() && !target.is_file();
    let disk = target.parent().filter(|_| !is_device);
    let disk = disk.and_then(|folder| rustix::fs::statvfs(folder).ok());
    // Some file systems do not know their size.
    if let Some(disk) = disk.filter(|disk| disk.f_blocks > 0) {
        let free = disk.f_bavail.saturating_mul(disk.f_frsize);
        ensure!(
            size <= free,
            "{} needs {}, and its disk has {} free; shorten --duration or choose another disk",
            output.display(),
            DecimalBytes(size),
            DecimalBytes(free)
        );
    }
    Ok(())
}

/// Has `write` fill a temporary file, which replaces `output` only if all went well.
pub fn replace(output: &Path, write: impl FnOnce(&Path) -> Result<()>) -> Result<()> {
    ensure_creatable(output)?;
    replace::replace(output, write).with_context(|| format!("cannot write {}", output.display()))
}

/// A path as GStreamer's `location` properties take it.
pub fn location(path: &Path) -> Result<&str> {
    path.to_str()
        .with_context(|| format!("the name {} is not UTF-8; rename it", path.display()))
}

pub fn has_extension(path: &Path, extension: &str) -> bool {
    path.extension()
        .is_some_and(|own| own.eq_ignore_ascii_case(extension))
}
