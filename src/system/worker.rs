//! A thread that does a round of work every so often, until it is stopped.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use crate::timing::Span;

#[derive(Default)]
pub struct Worker(Mutex<Option<(JoinHandle<()>, Arc<AtomicBool>)>>);

impl Worker {
    /// `round` returns the time until its next call, or `None` to end.
    pub fn start(
        &self,
        name: &str,
        mut round: impl FnMut() -> Option<Span> + Send + 'static,
    ) -> std::io::Result<()> {
        self.dismiss();
        let stop = Arc::new(AtomicBool::new(false));
        let stopped = stop.clone();
        let thread = thread::Builder::new()
            .name(name.to_owned())
            .spawn(move || {
                while !stopped.load(Ordering::Relaxed)
                    && let Some(pause) = round()
                {
                    if pause > Span::ZERO {
                        thread::park_timeout(pause.to_duration());
                    }
                }
            })?;
        *self.0.lock().unwrap() = Some((thread, stop));
        Ok(())
    }

    /// Brings the next round forward.
    pub fn wake(&self) {
        if let Some((thread, _)) = &*self.0.lock().unwrap() {
            thread.thread().unpark();
        }
    }

    /// Has the thread end after its round, and hands it over.
    pub fn dismiss(&self) -> Option<JoinHandle<()>> {
        let (thread, stop) = self.0.lock().unwrap().take()?;
        stop.store(true, Ordering::Relaxed);
        thread.thread().unpark();
        Some(thread)
    }

    /// The same, and waits for it.
    pub fn stop(&self) {
        self.stop_by(|| ());
    }

    /// The same, for a round that waits until `interrupt` is called.
    pub fn stop_by(&self, interrupt: impl FnOnce()) {
        let thread = self.dismiss();
        interrupt();
        // A handler of one of its messages may be the one that stops it.
        if let Some(thread) = thread.filter(|own| own.thread().id() != thread::current().id()) {
            let _ = thread.join();
        }
    }
}
