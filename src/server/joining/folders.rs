//! Where a user's settings, keys and state are kept.

use std::fs;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::code;
use crate::group::wire::Key;
use crate::node::{DEFAULT_PORT, key_file};
use crate::system::replace::{name_to_keep, replace_privately};

/// The key of the house that this machine's service has joined.
pub const SYSTEM_KEY: &str = "/etc/audiosync/key";

fn from_environment(variable: &str) -> Option<PathBuf> {
    std::env::var_os(variable)
        .map(PathBuf::from)
        .filter(|own| own.is_absolute())
}

fn xdg(variable: &str, usual: &str) -> Option<PathBuf> {
    let base = from_environment(variable).or_else(|| Some(from_environment("HOME")?.join(usual)));
    Some(base?.join("audiosync"))
}

pub fn config() -> Option<PathBuf> {
    xdg("XDG_CONFIG_HOME", ".config")
}

/// Each port has its own, so that two servers do not mix their houses up.
pub fn state(port: u16) -> Option<PathBuf> {
    let name = match port {
        DEFAULT_PORT => "server".to_owned(),
        _ => format!("server-{port}"),
    };
    Some(xdg("XDG_STATE_HOME", ".local/state")?.join(name))
}

pub fn make(folder: &Path) -> Result<()> {
    let made = fs::DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(folder);
    made.with_context(|| format!("cannot make the folder {}", folder.display()))
}

pub fn user_key() -> Option<PathBuf> {
    Some(config()?.join("key"))
}

/// The key of the house that has been joined: the one that systemd hands over, or the user's.
pub fn joined_key() -> Option<PathBuf> {
    let handed = from_environment("CREDENTIALS_DIRECTORY").map(|own| own.join("key"));
    // The unit hands over a short word if no house has been joined.
    let is_key = |path: &PathBuf| {
        path.metadata()
            .is_ok_and(|own| own.len() >= key_file::SHORTEST as u64)
    };
    handed
        .filter(is_key)
        .or_else(|| user_key().filter(|own| own.exists()))
}

/// Returns where the key of another house has gone, if one was there.
pub fn store_key(path: &Path, key: &Key) -> Result<Option<PathBuf>> {
    path.parent().map(make).transpose()?;
    let is_other = path.exists() && !key_file::read(path).is_ok_and(|old| old.0 == key.0);
    let kept = is_other.then(|| name_to_keep(path, "before"));
    let store = || {
        kept.iter()
            .try_for_each(|kept| fs::copy(path, kept).map(drop))?;
        replace_privately(path, &key.0)
    };
    store().with_context(|| format!("cannot write {}", path.display()))?;
    Ok(kept)
}

/// The file with a server's own key, which is made on its first run.
pub fn server_key(state: &Path) -> Result<PathBuf> {
    let path = state.join("key");
    if !path.exists() {
        store_key(&path, &code::new_key()?)?;
    }
    Ok(path)
}
