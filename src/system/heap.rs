//! The C library's heap.

/// Lets all threads share one heap. Call it before any is started.
///
/// glibc gives each new thread one of many heaps, and each stays as large as it once was. A process
/// that starts new threads after every outage would come to hold its worst backlog in all of them.
pub fn share_between_threads() {
    #[cfg(target_env = "gnu")]
    // SAFETY: this only sets a number in the allocator.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
    }
}
