//! Saves a calibration's outcome as JSON, and reads it back.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::calibration::outcome::Outcome;
use crate::group::is_valid_name;
use crate::system::text;

const VERSION: u32 = 1;
const LIMIT: u64 = 1 << 20;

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

/// `None` if there is no such file yet. An error says what is wrong with the one that there is.
pub fn load(path: &Path) -> Result<Option<Outcome>, String> {
    let json = match text::read_limited(path, LIMIT) {
        Ok(bytes) => text::decode(&bytes),
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        Err(error) => return Err(error.to_string()),
    };
    let Header { version } = serde_json::from_str(&json).map_err(|error| error.to_string())?;
    if version != VERSION {
        return Err(format!(
            "it has version {version}, and this release reads version {VERSION}"
        ));
    }
    let Saved { outcome, .. } = serde_json::from_str(&json).map_err(|error| error.to_string())?;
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
        return Err("a name or a correction in it is impossible".to_owned());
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
    let partial = beside(path, &format!(".{}.partial", std::process::id()));
    let write = || {
        let mut file = File::create(&partial)?;
        writeln!(
            file,
            "{}",
            serde_json::to_string_pretty(&Saved {
                version: VERSION,
                outcome: outcome.clone()
            })?
        )?;
        file.sync_all()?;
        let kept = (1..)
            .map(|n| beside(path, &format!(".damaged-{n}")))
            .find(|name| !name.exists())
            .filter(|_| load(path).is_err());
        kept.iter().try_for_each(|kept| fs::rename(path, kept))?;
        fs::rename(&partial, path).map(|()| kept)
    };
    write().inspect_err(|_| drop(fs::remove_file(&partial)))
}
