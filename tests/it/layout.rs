//! The source keeps the layers that docs/architecture.md draws.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

/// Each may import only those after it.
const LAYERS: [&str; 13] = [
    "server",
    "report",
    "elements",
    "stream",
    "node",
    "device",
    "system",
    "group",
    "calibration",
    "analysis",
    "playout",
    "timing",
    "dsp",
];
const FIRST_WITHOUT_IO: usize = 7;

fn sources(folder: &Path) -> Vec<PathBuf> {
    let entries = folder
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path());
    entries
        .flat_map(|path| {
            if path.is_dir() {
                sources(&path)
            } else {
                vec![path]
            }
        })
        .collect()
}

/// Each library file by its module's path, without its tests.
fn modules() -> BTreeMap<Vec<String>, (PathBuf, String)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let module = |path: PathBuf| {
        let name = path.strip_prefix(&root).unwrap().with_extension("");
        let parts = name.iter().map(|part| part.to_string_lossy().into_owned());
        let text = std::fs::read_to_string(&path).unwrap();
        let code = text
            .split("#[cfg(test)]\nmod tests {")
            .next()
            .unwrap()
            .to_owned();
        (parts.filter(|part| part != "mod").collect(), (path, code))
    };
    LAYERS
        .iter()
        .flat_map(|layer| sources(&root.join(layer)))
        .map(module)
        .collect()
}

/// The paths from the crate's root that the `use` items of a module name.
fn imports(module: &[String], code: &str) -> Vec<Vec<String>> {
    let items = code
        .split(';')
        .filter_map(|item| item.rsplit_once("use ").map(|(_, path)| path));
    let paths = items.flat_map(|item| {
        let (stem, leaves) = item.split_once("::{").unwrap_or((item, ""));
        leaves.split(',').map(move |leaf| {
            stem.split("::")
                .chain([leaf.trim_matches(['}', ' ', '\n'])])
        })
    });
    let resolve = |mut parts: Vec<&str>| {
        let base = match parts.remove(0) {
            "crate" => &[][..],
            "self" => module,
            "super" => &module[..module.len() - 1],
            _ => return None,
        };
        Some(
            base.iter()
                .cloned()
                .chain(parts.into_iter().map(String::from))
                .collect(),
        )
    };
    paths.filter_map(|parts| resolve(parts.collect())).collect()
}

#[test]
fn imports_point_down_and_the_lower_half_does_no_io() {
    for (module, (path, code)) in modules() {
        let own = LAYERS.iter().position(|layer| *layer == module[0]).unwrap();
        let mut forbidden: Vec<String> = LAYERS[..own]
            .iter()
            .map(|layer| format!("crate::{layer}"))
            .collect();
        let is_model = module.starts_with(&["server", "control"].map(String::from));
        if is_model {
            let above = LAYERS[..FIRST_WITHOUT_IO].iter();
            forbidden.extend(above.map(|layer| format!("crate::{layer}")));
            forbidden.extend(["super::super", "tokio"].map(String::from));
        }
        if own >= FIRST_WITHOUT_IO || is_model {
            forbidden.extend(
                [
                    "gst::",
                    "std::thread",
                    "std::fs",
                    "UdpSocket",
                    "Instant",
                    "SystemTime",
                ]
                .map(String::from),
            );
        }
        let found = forbidden.iter().find(|words| code.contains(*words));
        assert_eq!(found, None, "in {}", path.display());
    }
}

#[test]
fn no_two_modules_import_each_other() {
    let modules = modules();
    let mut arrows = BTreeSet::new();
    for (module, (_, code)) in &modules {
        for mut target in imports(module, code) {
            while !target.is_empty() && !modules.contains_key(&target) {
                target.pop();
            }
            // A file and a folder beside it count too, and so do two folders.
            let shared = module
                .iter()
                .zip(&target)
                .take_while(|(a, b)| a == b)
                .count();
            let [from, to] =
                [module, &target].map(|path| path[..path.len().min(shared + 1)].join("::"));
            // A folder's `mod.rs` and its files are one module.
            if shared < module.len().min(target.len()) {
                arrows.insert((from, to));
            }
        }
    }
    assert!(arrows.contains(&("group::keeper".to_owned(), "group::link".to_owned())));
    let mutual = arrows
        .iter()
        .filter(|(from, to)| arrows.contains(&(to.clone(), from.clone())));
    assert_eq!(Vec::from_iter(mutual), Vec::<&(String, String)>::new());
}

#[test]
#[cfg(feature = "cli")]
fn the_plugin_carries_none_of_the_web_server() {
    let plugin = std::env::current_exe()
        .unwrap()
        .with_file_name("libgstaudiosync.so");
    let found_in = |file: &Path| {
        // The debugging information names even what the linker has left out.
        let stripped = tempfile::NamedTempFile::new().unwrap();
        let mut strip = std::process::Command::new("strip");
        assert!(
            strip
                .arg(file)
                .arg("-o")
                .arg(stripped.path())
                .status()
                .unwrap()
                .success()
        );
        let text = String::from_utf8_lossy(&std::fs::read(stripped.path()).unwrap()).into_owned();
        [
            "/axum-",
            "/hyper-",
            "/rustls-",
            "/tokio-",
            "/mdns-sd-",
            "<!doctype html>",
        ]
        .map(|own| text.contains(own))
    };
    assert_eq!(
        found_in(Path::new(env!("CARGO_BIN_EXE_audiosync"))),
        [true; 6]
    );
    assert_eq!(found_in(&plugin), [false; 6]);
}
