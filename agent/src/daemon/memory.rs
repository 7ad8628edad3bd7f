//! Tunes glibc's allocator, to keep the agent's memory small and its latency even.

/// Turns off fast bins, so that small blocks are merged as they are freed. Merging them later would delay some change
/// by milliseconds.
pub fn tune_allocator() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the call takes no pointer.
    unsafe {
        nix::libc::mallopt(nix::libc::M_MXFAST, 0);
    }
}

/// Returns freed memory to the system, after work that needed much of it, such as reading a whole goal.
pub fn release_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the call takes no pointer, and frees only what the allocator holds unused.
    unsafe {
        nix::libc::malloc_trim(0);
    }
}
