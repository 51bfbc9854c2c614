//! Keeps the speakers' settings and the zones in a JSON file.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, ensure};

use crate::server::control::Layout;
use crate::system::versioned;
use crate::system::worker::Worker;
use crate::timing::Span;

const VERSION: u32 = 1;
/// Between two writes, so that a slider that is being dragged does not wear a memory card out.
const REST: Span = Span::from_millis(500);
const IDLE: Span = Span::from_secs(3600);

/// `None` if there is no such file yet.
pub fn read(path: &Path) -> Result<Option<Layout>> {
    let Some((version, json)) = versioned::read::<anyhow::Error>(path)? else {
        return Ok(None);
    };
    ensure!(
        version == VERSION,
        "it has version {version}, and this release reads version {VERSION}"
    );
    let layout: Layout = serde_json::from_str(&json)?;
    ensure!(
        layout.is_sane(),
        "a name, a volume or a zone in it is impossible"
    );
    Ok(Some(layout))
}

type Complain = Box<dyn Fn(String) + Send + Sync>;

struct Shelf {
    path: PathBuf,
    unsaved: Mutex<Option<Layout>>,
    /// Held while it writes.
    last_failure: Mutex<Option<String>>,
    complain: Complain,
}

impl Shelf {
    /// Returns whether there was anything to write.
    fn flush(&self) -> bool {
        let mut last_failure = self.last_failure.lock().unwrap();
        let Some(layout) = self.unsaved.lock().unwrap().take() else {
            return false;
        };
        let failed = || {
            format!(
                "Cannot save the volumes and zones in {}",
                self.path.display()
            )
        };
        let written = versioned::write(&self.path, VERSION, &layout, read(&self.path).is_err());
        let failure = match written.with_context(failed) {
            Ok(kept) => kept.map(|kept| format!("The damaged file is kept as {}", kept.display())),
            Err(why) => Some(format!("{why:#}")),
        };
        if std::mem::replace(&mut *last_failure, failure.clone()) != failure {
            failure.into_iter().for_each(&self.complain);
        }
        true
    }
}

pub struct Store {
    shelf: Arc<Shelf>,
    writer: Worker,
}

impl Store {
    /// With what the file holds.
    pub fn open(path: PathBuf, complain: Complain) -> Result<(Self, Option<Layout>)> {
        let saved = read(&path).unwrap_or_else(|why| {
            let path = path.display();
            complain(format!("The volumes and zones in {path} cannot be read: {why}. The file is not used, and will be kept"));
            None
        });
        let shelf = Arc::new(Shelf {
            path,
            unsaved: Mutex::default(),
            last_failure: Mutex::default(),
            complain,
        });
        let own = Arc::downgrade(&shelf);
        let writer = Worker::default();
        writer.start("house-save", move || {
            if !own.upgrade()?.flush() {
                return Some(IDLE);
            }
            std::thread::sleep(REST.to_duration());
            Some(Span::ZERO)
        })?;
        Ok((Self { shelf, writer }, saved))
    }

    pub fn save(&self, layout: &Layout) {
        *self.shelf.unsaved.lock().unwrap() = Some(layout.clone());
        self.writer.wake();
    }

    /// When this returns, the last layout is on the disk.
    pub fn flush(&self) {
        self.shelf.flush();
    }
}
