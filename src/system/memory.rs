//! Keeps a process that runs for months small. Other C libraries than glibc need no telling.

/// Returns free memory to the system, such as what the scan for plugins has left.
pub fn give_back() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it touches only memory that is free.
    unsafe {
        libc::malloc_trim(0);
    }
}
