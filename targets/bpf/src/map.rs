//! One BPF map, typed. It uses the system call directly, as aya has no batch reads.

use std::io;
use std::marker::PhantomData;
use std::os::fd::{AsRawFd, OwnedFd};

use bytemuck::Pod;
use nix::libc;

use crate::Error;

const LOOKUP: libc::c_int = 1;
const UPDATE: libc::c_int = 2;
const DELETE: libc::c_int = 3;
const LOOKUP_BATCH: libc::c_int = 24;
const BATCH_BYTES: usize = 256 << 10;

#[repr(C)]
struct ElementAttr {
    /// 32 bits and their padding.
    fd: [u32; 2],
    key: u64,
    value: u64,
    flags: u64,
}

#[repr(C)]
struct BatchAttr {
    resume_at: u64,
    stopped_at: u64,
    keys: u64,
    values: u64,
    count: u32,
    fd: u32,
    flags: [u64; 2],
}

/// # Safety
///
/// `attr` must be the one for `command`, and its addresses those of buffers as large as the map needs.
unsafe fn bpf<T>(command: libc::c_int, attr: &mut T) -> io::Result<()> {
    // SAFETY: the caller vouches for what `attr` points to, and its own size is passed.
    match unsafe { libc::syscall(libc::SYS_bpf, command, std::ptr::from_mut(attr), size_of::<T>()) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

pub struct Map<K, V> {
    name: &'static str,
    fd: OwnedFd,
    capacity: u32,
    /// Values per key: the number of processors in a per-CPU map, and otherwise 1.
    copies: usize,
    types: PhantomData<(K, V)>,
}

impl<K: Pod, V: Pod> Map<K, V> {
    /// # Safety
    ///
    /// The map's keys must have the size of `K`, and the kernel must copy `copies` of `V` for each.
    pub(crate) unsafe fn new(name: &'static str, fd: OwnedFd, capacity: u32, copies: usize) -> Self {
        Self { name, fd, capacity, copies, types: PhantomData }
    }

    fn element(&self, command: libc::c_int, key: &K, values: Option<&mut [V]>, flags: u64) -> io::Result<()> {
        assert!(values.as_ref().map_or(command == DELETE, |values| values.len() == self.copies));
        let value = values.map_or(0, |values| values.as_mut_ptr() as u64);
        let key = std::ptr::from_ref(key) as u64;
        // SAFETY: `new` fixed the sizes, the number of values is checked above, and any bytes are a valid `V`.
        unsafe { bpf(command, &mut ElementAttr { fd: [self.fd.as_raw_fd() as u32, 0], key, value, flags }) }
    }

    fn failed(&self, action: &'static str, source: io::Error) -> Error {
        match source.raw_os_error() {
            Some(libc::E2BIG | libc::ENOSPC) => Error::Full { table: self.name, capacity: self.capacity },
            _ => Error::Access { action, table: self.name, source },
        }
    }

    /// The value, once per processor in a per-CPU map. Empty if the key is absent.
    pub fn get(&self, key: &K) -> Result<Vec<V>, Error> {
        let mut values = vec![V::zeroed(); self.copies];
        match self.element(LOOKUP, key, Some(&mut values), 0) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
            result => result.map(|()| values).map_err(|error| self.failed("read", error)),
        }
    }

    pub fn put(&self, key: &K, value: &V) -> Result<(), Error> {
        self.element(UPDATE, key, Some(&mut vec![*value; self.copies]), 0)
            .map_err(|error| self.failed("write", error))
    }

    /// Adds an entry, and leaves alone one that is there.
    pub fn add(&self, key: &K, value: &V) -> Result<(), Error> {
        const ONLY_NEW: u64 = 1;
        match self.element(UPDATE, key, Some(&mut vec![*value; self.copies]), ONLY_NEW) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(self.failed("write", error)),
            _ => Ok(()),
        }
    }

    pub fn delete(&self, key: &K) -> Result<(), Error> {
        match self.element(DELETE, key, None, 0) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(self.failed("delete from", error)),
            _ => Ok(()),
        }
    }

    /// Calls `each` for every entry.
    pub fn dump(&self, mut each: impl FnMut(&K, &[V])) -> Result<(), Error> {
        // A hash map is read by whole buckets, so a batch must have room for one.
        let count = (BATCH_BYTES / (size_of::<K>() + self.copies * size_of::<V>())).max(32);
        let (mut keys, mut values) = (vec![K::zeroed(); count], vec![V::zeroed(); count * self.copies]);
        // The kernel's place in the map: a bucket's number or a key.
        let mut place = vec![0u8; size_of::<K>().max(size_of::<u32>())];
        let mut resume = false;
        loop {
            let stopped_at = place.as_mut_ptr() as u64;
            let mut attr = BatchAttr {
                resume_at: if resume { stopped_at } else { 0 },
                stopped_at,
                keys: keys.as_mut_ptr() as u64,
                values: values.as_mut_ptr() as u64,
                count: count as u32,
                fd: self.fd.as_raw_fd() as u32,
                flags: [0; 2],
            };
            // SAFETY: the buffers hold `count` entries of the sizes that `new` fixed, and any bytes are valid in them.
            resume = match unsafe { bpf(LOOKUP_BATCH, &mut attr) } {
                Ok(()) => true,
                Err(error) if error.kind() == io::ErrorKind::NotFound => false,
                Err(source) => return Err(Error::Access { action: "read", table: self.name, source }),
            };
            let entries = keys.iter().zip(values.chunks(self.copies));
            entries.take(attr.count as usize).for_each(|(key, values)| each(key, values));
            if !resume {
                return Ok(());
            }
        }
    }
}
