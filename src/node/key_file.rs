//! The file with a group's shared key.

use std::path::Path;

use crate::group::wire::Key;
use crate::system::text;

const SHORTEST: usize = 16;
const LONGEST: u64 = 4096;

/// A file of text gives the same key whatever its encoding and its surrounding white space. Any
/// other file is the key byte for byte.
pub fn read(path: &Path) -> Result<Key, String> {
    let name = path.display();
    let bytes = text::read_limited(path, LONGEST)
        .map_err(|error| format!("cannot read the key file {name}: {error}"))?;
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
        return Err(format!(
            "the key in {name} is shorter than {SHORTEST} characters; make one with 'audiosync keygen'"
        ));
    }
    Ok(Key(key))
}

pub fn random<const N: usize>() -> Result<[u8; N], String> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes)
        .map_err(|error| format!("the system gives no random numbers: {error}"))?;
    Ok(bytes)
}

/// An identity for one run of a node.
pub fn random_id() -> Result<u64, String> {
    random().map(u64::from_ne_bytes)
}
