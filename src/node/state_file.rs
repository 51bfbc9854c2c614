//! Saves a group's records as JSON, and reads it back.

use std::io;
use std::path::{Path, PathBuf};

use super::state_version_one;
use crate::group::records::Records;
use crate::system::versioned;

const VERSION: u32 = 2;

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

/// `None` if there is no such file yet.
pub fn load(path: &Path) -> Result<Option<Records>, Unreadable> {
    let Some((version, json)) = versioned::read::<Unreadable>(path)? else {
        return Ok(None);
    };
    let records = match version {
        1 => serde_json::from_str::<state_version_one::Saved>(&json)?.migrate(),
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
    versioned::write(path, VERSION, records, load(path).is_err())
}
