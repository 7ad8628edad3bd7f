//! Reads a BPF ring buffer, the queue from the programs to the agent.

use std::marker::PhantomData;
use std::os::fd::{AsRawFd, RawFd};

use aya::maps::{MapData, RingBuf};
use bytemuck::Pod;

/// A ring buffer of `T`. Its file descriptor is readable while it has items.
pub struct Ring<T>(pub(crate) RingBuf<MapData>, pub(crate) PhantomData<T>);

impl<T: Pod> Ring<T> {
    pub fn pop(&mut self) -> Option<T> {
        loop {
            if let Ok(item) = bytemuck::try_pod_read_unaligned(&self.0.next()?) {
                return Some(item);
            }
        }
    }

    /// Takes an item that has further bytes after it, and gives those too.
    pub fn pop_with_tail(&mut self) -> Option<(T, Vec<u8>)> {
        loop {
            if let Some((head, tail)) = self.0.next()?.split_at_checked(size_of::<T>()) {
                return Some((bytemuck::pod_read_unaligned(head), tail.into()));
            }
        }
    }
}

impl<T> AsRawFd for Ring<T> {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}
