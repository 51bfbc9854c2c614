//! Carries a node's events to its owner, and saves results on the way.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, mpsc};
use std::thread::{self, JoinHandle};

use super::key_file::Exposed;
use super::state_file::{self, Unreadable};
use crate::calibration::outcome::Outcome;
use crate::group::{coordinator, keeper};

#[derive(Debug)]
pub enum Event {
    Keeper(keeper::Event),
    Coordinator(coordinator::Event),
    Trouble(Trouble),
}

/// What the user should know, although the node goes on.
#[derive(Debug, thiserror::Error)]
pub enum Trouble {
    #[error(transparent)]
    ExposedKey(Exposed),
    #[error(
        "The state file {} is damaged or unreadable: {cause}. It is not used, and will be kept",
        path.display()
    )]
    UnreadableState { path: PathBuf, cause: Unreadable },
    #[error("The damaged state file is kept as {}", .0.display())]
    StateSetAside(PathBuf),
    #[error("Cannot save the state file {}: {cause}", path.display())]
    StateNotSaved { path: PathBuf, cause: io::Error },
}

enum Job {
    Save(Outcome),
    Tell(Event),
    End,
}

pub struct Events {
    jobs: mpsc::Sender<Job>,
    saver: Mutex<Option<JoinHandle<()>>>,
    ended: Arc<AtomicBool>,
}

impl Events {
    pub fn start(
        state_file: Option<PathBuf>,
        mut handle: impl FnMut(Event) + Send + 'static,
    ) -> io::Result<Self> {
        let (jobs, to_do) = mpsc::channel();
        let (events, to_tell) = mpsc::channel();
        let ended = Arc::new(AtomicBool::new(false));
        let has_ended = ended.clone();
        let tell = move || {
            let current = to_tell
                .iter()
                .take_while(|_| !has_ended.load(Ordering::Relaxed));
            current.for_each(&mut handle);
        };
        let work = move || {
            for job in to_do {
                let event = match job {
                    Job::Save(outcome) => (state_file.as_deref())
                        .and_then(|path| save(path, &outcome))
                        .map(Event::Trouble),
                    Job::Tell(event) => Some(event),
                    Job::End => return,
                };
                // It fails only once the node has stopped.
                let _ = event.map(|event| events.send(event));
            }
        };
        let named = |name: &str| thread::Builder::new().name(name.to_owned());
        named("lighthouse-tell").spawn(tell)?;
        let saver = Mutex::new(Some(named("lighthouse-save").spawn(work)?));
        Ok(Self { jobs, saver, ended })
    }

    /// Events that follow are told once it is on the disk.
    pub fn save(&self, outcome: Outcome) {
        let _ = self.jobs.send(Job::Save(outcome));
    }

    pub fn tell(&self, event: Event) {
        let _ = self.jobs.send(Job::Tell(event));
    }

    /// Waits for the disk, but not for the handler, which may be waiting for the caller.
    pub fn end(&self) {
        self.ended.store(true, Ordering::Relaxed);
        let _ = self.jobs.send(Job::End);
        if let Some(saver) = self.saver.lock().unwrap().take() {
            let _ = saver.join();
        }
    }
}

fn save(path: &Path, outcome: &Outcome) -> Option<Trouble> {
    match state_file::save(path, outcome) {
        Ok(kept) => kept.map(Trouble::StateSetAside),
        Err(cause) => Some(Trouble::StateNotSaved {
            path: path.to_owned(),
            cause,
        }),
    }
}
