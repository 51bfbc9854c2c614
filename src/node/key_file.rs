//! The file with a group's shared key.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use super::error::Error;
use crate::group::wire::Key;
use crate::system::text;

pub const SHORTEST: usize = 16;
const LONGEST: u64 = 4096;

/// A file of text gives the same key whatever its encoding and its surrounding white space. Any
/// other file is the key byte for byte.
pub fn read(path: &Path) -> Result<Key, Error> {
    let bytes = text::read_limited(path, LONGEST).map_err(|cause| Error::UnreadableKey {
        path: path.to_owned(),
        cause,
    })?;
    let text = text::decode(&bytes);
    let is_text = text
        .chars()
        .all(|c| c.is_ascii_graphic() || c.is_whitespace())
        || std::str::from_utf8(&bytes).is_ok();
    let key = if is_text {
        text.trim().as_bytes().to_vec()
    } else {
        bytes
    };
    if key.len() < SHORTEST {
        return Err(Error::ShortKey {
            path: path.to_owned(),
            least: SHORTEST,
        });
    }
    Ok(Key(key))
}

#[derive(Debug, thiserror::Error)]
#[error(
    "Every user of this machine can read the key file {0:?}, and so join the group; run: chmod o-r {0:?}"
)]
pub struct Exposed(PathBuf);

/// Whether users outside its owner's group can read the file.
pub fn check_privacy(path: &Path) -> Result<(), Exposed> {
    const OTHERS_READ: u32 = 0o004;
    let is_exposed = |file: std::fs::Metadata| file.permissions().mode() & OTHERS_READ != 0;
    if path.metadata().is_ok_and(is_exposed) {
        return Err(Exposed(path.to_owned()));
    }
    Ok(())
}

pub fn random<const N: usize>() -> Result<[u8; N], Error> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(Error::NoRandomness)?;
    Ok(bytes)
}

/// An identity for one run of a node.
pub fn random_id() -> Result<u64, Error> {
    random().map(u64::from_ne_bytes)
}
