//! Saves a calibration's outcome as JSON, and reads it back.

use std::path::{Path, PathBuf};
use std::{fs, io};

use serde::{Deserialize, Serialize};

use crate::calibration::limits::is_valid_name;
use crate::calibration::outcome::Outcome;
use crate::system::replace::replace;
use crate::system::text;

const VERSION: u32 = 1;
const LIMIT: u64 = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub enum Unreadable {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Json(#[from] serde_json::Error),
    #[error("it has version {0}, and this release reads version {VERSION}")]
    Version(u32),
    #[error("a name or a correction in it is impossible")]
    Impossible,
}

#[derive(Deserialize)]
struct Header {
    version: u32,
}

#[derive(Serialize, Deserialize)]
struct Saved {
    version: u32,
    #[serde(flatten)]
    outcome: Outcome,
}

/// `None` if there is no such file yet.
pub fn load(path: &Path) -> Result<Option<Outcome>, Unreadable> {
    let json = match text::read_limited(path, LIMIT) {
        Ok(bytes) => text::decode(&bytes),
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        Err(error) => return Err(error.into()),
    };
    let Header { version } = serde_json::from_str(&json)?;
    if version != VERSION {
        return Err(Unreadable::Version(version));
    }
    let Saved { outcome, .. } = serde_json::from_str(&json)?;
    let speakers = outcome.speakers.iter().map(|verdict| &verdict.name);
    let mut names = speakers.chain(
        outcome
            .distances
            .iter()
            .flat_map(|distance| &distance.between),
    );
    if !names.all(|name| is_valid_name(name))
        || outcome
            .speakers
            .iter()
            .filter_map(|v| v.correction)
            .any(|c| !c.is_sane())
    {
        return Err(Unreadable::Impossible);
    }
    Ok(Some(outcome))
}

fn beside(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// Replaces the file in one step. One that cannot be read is first set aside, and its new name
/// is returned.
pub fn save(path: &Path, outcome: &Outcome) -> io::Result<Option<PathBuf>> {
    let path = &path.canonicalize().unwrap_or_else(|_| path.to_owned());
    if path.exists() && !path.is_file() {
        return Err(io::Error::other("it is not a file"));
    }
    let saved = Saved {
        version: VERSION,
        outcome: outcome.clone(),
    };
    let json = serde_json::to_string_pretty(&saved)? + "\n";
    let kept = (1..)
        .map(|n| beside(path, &format!(".damaged-{n}")))
        .find(|name| !name.exists())
        .filter(|_| load(path).is_err());
    replace(path, |partial| {
        fs::write(partial, json)?;
        kept.iter().try_for_each(|kept| fs::rename(path, kept))
    })?;
    Ok(kept)
}
