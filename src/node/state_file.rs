//! Saves a group's records as JSON, and reads it back.

use std::path::{Path, PathBuf};
use std::{fs, io};

use serde::{Deserialize, Serialize};

use super::state_version_one;
use crate::group::records::Records;
use crate::system::replace::{name_to_keep, replace};
use crate::system::text;

const VERSION: u32 = 2;
const LIMIT: u64 = 4 << 20;

#[derive(Debug, thiserror::Error)]
pub enum Unreadable {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Json(#[from] serde_json::Error),
    #[error("it has version {0}, and this release reads up to version {VERSION}")]
    Version(u32),
    #[error("a name or a correction in it is impossible")]
    Impossible,
}

#[derive(Deserialize)]
struct Header {
    version: u32,
}

#[derive(Serialize)]
struct Saved {
    version: u32,
    #[serde(flatten)]
    records: Records,
}

/// `None` if there is no such file yet.
pub fn load(path: &Path) -> Result<Option<Records>, Unreadable> {
    let json = match text::read_limited(path, LIMIT) {
        Ok(bytes) => text::decode(&bytes),
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        Err(error) => return Err(error.into()),
    };
    let Header { version } = serde_json::from_str(&json)?;
    let records = match version {
        1 => serde_json::from_str::<state_version_one::Saved>(&json)?.migrate(),
        // Read through `Saved`, every mistake would be said to be in the last line.
        VERSION => Some(serde_json::from_str::<Records>(&json)?),
        _ => return Err(Unreadable::Version(version)),
    };
    records
        .filter(Records::is_sane)
        .map(Some)
        .ok_or(Unreadable::Impossible)
}

/// Replaces the file in one step. One that cannot be read is first set aside, and its new name
/// is returned.
pub fn save(path: &Path, records: &Records) -> io::Result<Option<PathBuf>> {
    let path = &path.canonicalize().unwrap_or_else(|_| path.to_owned());
    if path.exists() && !path.is_file() {
        return Err(io::Error::other("it is not a file"));
    }
    let saved = Saved {
        version: VERSION,
        records: records.clone(),
    };
    let json = serde_json::to_string_pretty(&saved)? + "\n";
    let kept = load(path).is_err().then(|| name_to_keep(path, "damaged"));
    replace(path, |partial| {
        fs::write(partial, json)?;
        kept.iter().try_for_each(|kept| fs::rename(path, kept))
    })?;
    Ok(kept)
}
