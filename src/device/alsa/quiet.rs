//! Keeps ALSA from printing its complaints, which would fill a log while a device is awaited.

/// Runs `work` with this thread's complaints thrown away.
pub fn quietly<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: the calls only set this thread's handler, and the one that it had is put back.
    let before = unsafe { alsa_sys::snd_lib_error_set_local(None) };
    let _collected = alsa::Output::local_error_handler();
    let result = work();
    // SAFETY: as above.
    unsafe { alsa_sys::snd_lib_error_set_local(before) };
    result
}
