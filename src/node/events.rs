//! Carries a node's events to its owner, and saves results on the way.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::key_file::Exposed;
use super::state_file::{self, Unreadable};
use crate::group::coordinator::Saving;
use crate::group::records::Records;
use crate::group::{coordinator, keeper};

/// How long records may wait that need no saving at once. Many speakers have a memory card for a disk.
const SOMETIME: Duration = Duration::from_secs(900);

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
    Save(Records, Saving),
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
        let work = move || work(state_file.as_deref(), &to_do, &events);
        let named = |name: &str| thread::Builder::new().name(name.to_owned());
        named("lighthouse-tell").spawn(tell)?;
        let saver = Mutex::new(Some(named("lighthouse-save").spawn(work)?));
        Ok(Self { jobs, saver, ended })
    }

    /// If that is to be now, events that follow are told once they are on the disk.
    pub fn save(&self, records: Records, saving: Saving) {
        let _ = self.jobs.send(Job::Save(records, saving));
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

fn work(path: Option<&Path>, jobs: &mpsc::Receiver<Job>, events: &mpsc::Sender<Event>) {
    // Sending fails only once the node has stopped.
    let tell = |event: Event| drop(events.send(event));
    let mut waiting: Option<(Records, Instant)> = None;
    loop {
        let patience = (waiting.as_ref()).map_or(Duration::MAX, |(_, due)| {
            due.saturating_duration_since(Instant::now())
        });
        let mut has_ended = false;
        match jobs.recv_timeout(patience) {
            Ok(Job::Tell(event)) => tell(event),
            Ok(Job::Save(records, Saving::Now)) => waiting = Some((records, Instant::now())),
            Ok(Job::Save(records, Saving::Sometime)) => {
                let due = waiting.map_or(Instant::now() + SOMETIME, |(_, due)| due);
                waiting = Some((records, due));
            }
            Err(mpsc::RecvTimeoutError::Timeout) => {}
            Ok(Job::End) | Err(mpsc::RecvTimeoutError::Disconnected) => has_ended = true,
        }
        let due = waiting.take_if(|(_, due)| has_ended || Instant::now() >= *due);
        if let Some(trouble) = path
            .zip(due)
            .and_then(|(path, (records, _))| save(path, &records))
        {
            tell(Event::Trouble(trouble));
        }
        if has_ended {
            return;
        }
    }
}

fn save(path: &Path, records: &Records) -> Option<Trouble> {
    match state_file::save(path, records) {
        Ok(kept) => kept.map(Trouble::StateSetAside),
        Err(cause) => Some(Trouble::StateNotSaved {
            path: path.to_owned(),
            cause,
        }),
    }
}
