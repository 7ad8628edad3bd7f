//! What the agent asks of glibc's allocator.

/// Small blocks are joined as they are freed. Put off, that takes milliseconds from whichever change comes next.
pub fn tune_allocator() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the call takes no pointer.
    unsafe {
        nix::libc::mallopt(nix::libc::M_MXFAST, 0);
    }
}

/// Gives back to the system what reading a goal or the maps needed for a moment.
pub fn release_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the call takes no pointer, and frees only what the allocator holds unused.
    unsafe {
        nix::libc::malloc_trim(0);
    }
}
