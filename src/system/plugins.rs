//! Lets a speaker do without GStreamer's registry.
//!
//! That describes every installed plugin, which takes an eighth of a speaker's memory, and a scan of
//! them all at the first start. A speaker knows the few that it needs.

use std::path::{Path, PathBuf};
use std::sync::OnceLock;

/// Each plugin, with the elements that a speaker may want of it.
const NEEDED: [(&str, &[&str]); 6] = [
    (
        "rtpmanager",
        &["rtpjitterbuffer", "rtprtxreceive", "rtpssrcdemux"],
    ),
    ("audioconvert", &["audioconvert"]),
    ("coreelements", &["capsfilter", "fakesink"]),
    ("opus", &["opusdec"]),
    ("rtp", &["rtpopusdepay"]),
    ("srtp", &["srtpdec", "srtpenc"]),
];
const RECORDERS: [&str; 4] = ["coreelements", "alsa", "pulseaudio", "pipewire"];

/// Present if there is no registry.
static FOLDER: OnceLock<PathBuf> = OnceLock::new();

fn file(folder: &Path, plugin: &str) -> PathBuf {
    folder.join(format!("libgst{plugin}.so"))
}

/// Where the plugins are, if they all lie beside the library as they usually do.
fn usual_folder() -> Option<PathBuf> {
    let maps = std::fs::read_to_string("/proc/self/maps").ok()?;
    let line = maps
        .lines()
        .find(|line| line.contains("/libgstreamer-1.0.so"))?;
    let folder = Path::new(&line[line.find('/')?..]).with_file_name("gstreamer-1.0");
    let is_there = |(plugin, _): &(&str, _)| file(&folder, plugin).exists();
    NEEDED.iter().all(is_there).then_some(folder)
}

/// Does nothing if the user has any setting of GStreamer's, such as a tracer.
///
/// # Safety
/// It changes the environment, so there must be no other thread yet.
pub unsafe fn skip_registry() {
    let is_setting = |name: &str| name.starts_with("GST_") && !name.starts_with("GST_DEBUG");
    let has_settings = std::env::vars_os().any(|(name, _)| name.to_str().is_some_and(is_setting));
    if let Some(folder) = usual_folder().filter(|_| !has_settings) {
        FOLDER.get_or_init(|| folder);
        // SAFETY: as the caller has promised.
        unsafe { std::env::set_var("GST_REGISTRY_DISABLE", "yes") };
    }
}

fn load(plugin: &str) {
    // What is missing shows when its element is made.
    let _ = FOLDER
        .get()
        .map(|folder| gst::Plugin::load_file(file(folder, plugin)));
}

pub fn load_for(factory: &str) {
    let has_it = |(_, factories): &&(&str, &[&str])| factories.contains(&factory);
    NEEDED
        .iter()
        .filter(has_it)
        .for_each(|(plugin, _)| load(plugin));
}

pub fn load_recorders() {
    RECORDERS.into_iter().for_each(load);
}
