//! Ctrl-C and SIGTERM.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use once_cell::sync::OnceCell;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;

static INTERRUPTED: OnceCell<Arc<AtomicBool>> = OnceCell::new();

/// Makes them ask for a clean end. A second one ends the process at once.
pub fn catch() -> std::io::Result<()> {
    let register = || {
        let interrupted = Arc::default();
        for signal in [SIGINT, SIGTERM] {
            flag::register_conditional_default(signal, Arc::clone(&interrupted))?;
            flag::register(signal, Arc::clone(&interrupted))?;
        }
        Ok(interrupted)
    };
    INTERRUPTED.get_or_try_init(register).map(drop)
}

pub fn came() -> bool {
    INTERRUPTED
        .get()
        .is_some_and(|interrupted| interrupted.load(Ordering::Relaxed))
}

/// The same, and `react` is called from a thread of its own when the first comes.
pub fn call(react: impl FnOnce() + Send + 'static) -> std::io::Result<()> {
    catch()?;
    let mut signals = signal_hook::iterator::Signals::new([SIGINT, SIGTERM])?;
    let thread = std::thread::Builder::new().name("interrupts".to_owned());
    thread
        .spawn(move || signals.forever().next().map(|_| react()))
        .map(drop)
}
