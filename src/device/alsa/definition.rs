//! What a device's name stands for in ALSA's configuration.

use std::ffi::{CStr, CString};
use std::ptr;

use alsa_sys::snd_config_t;

use super::quiet::quietly;

/// Deeper than any real configuration; it ends one that refers to itself.
const MAX_DEPTH: usize = 16;

/// A tree of settings that we hold a reference to.
struct Tree(*mut snd_config_t);

impl Drop for Tree {
    fn drop(&mut self) {
        // SAFETY: the reference is ours. The call frees a tree that has no other.
        unsafe { alsa_sys::snd_config_unref(self.0) }
    }
}

/// The plugin that a name leads to, past those that only convert the format or choose a direction.
pub struct Definition {
    tree: Tree,
    /// The keys that lead from the tree's root to the plugin, each with its dot.
    path: String,
}

impl Definition {
    pub fn of(name: &str) -> Option<Self> {
        let mut definition = Self::named(name)?;
        for _ in 0..MAX_DEPTH {
            let inner = match definition.text("type")?.as_str() {
                "plug" | "empty" if definition.find("ttable").is_none() => "slave.pcm",
                "asym" => "playback.pcm",
                _ => return Some(definition),
            };
            match definition.text(inner) {
                Some(name) => definition = Self::named(&name)?,
                None => definition.path += &format!("{inner}."),
            }
        }
        None
    }

    /// Whether there is a device or a plugin of this name, whatever its arguments.
    pub fn exists(name: &str) -> bool {
        Self::all().is_some_and(|all| all.find(&format!("pcm.{name}")).is_some())
    }

    fn all() -> Option<Self> {
        let mut all = ptr::null_mut();
        // SAFETY: on success the call gives a reference, which the `Tree` then owns.
        let read = quietly(|| unsafe { alsa_sys::snd_config_update_ref(&mut all) });
        (read >= 0).then(|| Self::at_root(Tree(all)))
    }

    fn at_root(tree: Tree) -> Self {
        let path = String::new();
        Self { tree, path }
    }

    fn named(name: &str) -> Option<Self> {
        let name = CString::new(name).ok()?;
        let all = Self::all()?;
        let mut own = ptr::null_mut();
        // SAFETY: on success the call gives a copy, which the `Tree` then owns.
        let found = quietly(|| unsafe {
            let base = c"pcm".as_ptr();
            alsa_sys::snd_config_search_definition(all.tree.0, base, name.as_ptr(), &mut own)
        });
        (found >= 0).then(|| Self::at_root(Tree(own)))
    }

    fn find(&self, key: &str) -> Option<*mut snd_config_t> {
        let key = CString::new(format!("{}{key}", self.path)).ok()?;
        let mut node = ptr::null_mut();
        // SAFETY: the tree is alive, and the call only reads it.
        let found = unsafe { alsa_sys::snd_config_search(self.tree.0, key.as_ptr(), &mut node) };
        (found >= 0).then_some(node)
    }

    /// A setting of the plugin, unless it is absent or empty.
    pub fn text(&self, key: &str) -> Option<String> {
        let node = self.find(key)?;
        let mut raw = ptr::null_mut();
        // SAFETY: the node is part of the tree. On success the string is ours to free.
        let text = unsafe {
            (alsa_sys::snd_config_get_ascii(node, &mut raw) >= 0 && !raw.is_null()).then(|| {
                let text = CStr::from_ptr(raw).to_string_lossy().into_owned();
                libc::free(raw.cast());
                text
            })
        };
        text.filter(|text| !text.is_empty())
    }
}
