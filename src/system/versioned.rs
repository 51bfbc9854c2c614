//! JSON files that state the version of their format.

use std::path::{Path, PathBuf};
use std::{fs, io};

use serde::{Deserialize, Serialize};

use super::replace::{name_to_keep, replace};
use super::text;

const LIMIT: u64 = 4 << 20;

#[derive(Deserialize)]
struct Header {
    version: u32,
}

/// Only for writing. Read through this, every mistake would be said to be in the last line.
#[derive(Serialize)]
struct Saved<'a, T> {
    version: u32,
    #[serde(flatten)]
    content: &'a T,
}

/// The version and the whole text, or `None` if there is no such file yet.
pub fn read<E>(path: &Path) -> Result<Option<(u32, String)>, E>
where
    E: From<io::Error> + From<serde_json::Error>,
{
    let json = match text::read_limited(path, LIMIT) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        bytes => text::decode(&bytes?),
    };
    let Header { version } = serde_json::from_str(&json)?;
    Ok(Some((version, json)))
}

/// Replaces the file in one step. One that `is_damaged` is first set aside, and its new name is returned.
pub fn write(
    path: &Path,
    version: u32,
    content: &impl Serialize,
    is_damaged: bool,
) -> io::Result<Option<PathBuf>> {
    let json = serde_json::to_string_pretty(&Saved { version, content })? + "\n";
    let kept = is_damaged.then(|| name_to_keep(path, "damaged"));
    replace(path, |partial| {
        fs::write(partial, json)?;
        kept.iter().try_for_each(|kept| fs::rename(path, kept))
    })?;
    Ok(kept)
}
