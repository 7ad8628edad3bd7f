//! Direct `bpf` system calls for what aya lacks: batch operations, maps of unknown key and value sizes, and
//! their BTF.

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use aya::maps::MapType;
use nix::libc;

pub(crate) const LOOKUP: libc::c_int = 1;
pub(crate) const UPDATE: libc::c_int = 2;
pub(crate) const DELETE: libc::c_int = 3;
const NEXT_KEY: libc::c_int = 4;
const GET_INFO: libc::c_int = 15;
const OPEN_BTF: libc::c_int = 19;
const LOOKUP_BATCH: libc::c_int = 24;
const UPDATE_BATCH: libc::c_int = 26;
const BATCH_BYTES: usize = 256 << 10;

#[repr(C)]
struct ElementAttr {
    /// The map's descriptor, and 32 bits of padding.
    fd: [u32; 2],
    key: u64,
    value: u64,
    flags: u64,
}

#[derive(Default)]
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

#[repr(C)]
struct InfoAttr {
    fd: u32,
    length: u32,
    info: u64,
}

/// The beginning of `struct bpf_map_info`.
#[derive(Clone, Default)]
#[repr(C)]
pub(crate) struct MapInfo {
    kind: u32,
    id: u32,
    key_size: u32,
    value_size: u32,
    pub capacity: u32,
    flags_to_namespace: [u32; 11],
    btf: u32,
    pub key_type: u32,
    pub value_type: u32,
}

/// The beginning of `struct bpf_btf_info`.
#[repr(C)]
struct BtfInfo {
    bytes: u64,
    length: u32,
    id: u32,
}

/// # Safety
///
/// `attr` must be the one for `command`, and its addresses those of buffers as large as the kernel needs.
unsafe fn bpf<T>(command: libc::c_int, attr: &mut T) -> io::Result<i32> {
    // SAFETY: the caller vouches for what `attr` points to, and its own size is passed.
    match unsafe { libc::syscall(libc::SYS_bpf, command, std::ptr::from_mut(attr), size_of::<T>()) } {
        -1 => Err(io::Error::last_os_error()),
        result => Ok(result as i32),
    }
}

/// # Safety
///
/// `T` must be the kernel's description of what `fd` is, and any address in it that of a buffer as long as it says.
unsafe fn describe<T>(fd: &OwnedFd, info: &mut T) -> io::Result<()> {
    let info = std::ptr::from_mut(info) as u64;
    // SAFETY: the kernel writes no more than `length` bytes at `info`.
    unsafe { bpf(GET_INFO, &mut InfoAttr { fd: fd.as_raw_fd() as u32, length: size_of::<T>() as u32, info }) }
        .map(drop)
}

/// A map whose keys and values are bytes.
pub(crate) struct RawMap {
    fd: OwnedFd,
    pub info: MapInfo,
    /// The number of values for each key: one for each CPU in a per-CPU map, and otherwise 1.
    pub copies: usize,
    pub key_size: usize,
    /// The size of one value, including the padding that the kernel adds in a per-CPU map.
    pub value_size: usize,
}

impl RawMap {
    pub(crate) fn open(map: &aya::maps::MapData) -> io::Result<Self> {
        let (fd, mut info) = (std::os::fd::AsFd::as_fd(map.fd()).try_clone_to_owned()?, MapInfo::default());
        // SAFETY: `MapInfo` holds no address, and any bytes are valid in it.
        unsafe { describe(&fd, &mut info) }?;
        let per_cpu = [MapType::PerCpuArray, MapType::PerCpuHash, MapType::LruPerCpuHash];
        let (key_size, value_size) = (info.key_size as usize, info.value_size as usize);
        let (copies, value_size) = match per_cpu.into_iter().any(|kind| kind as u32 == info.kind) {
            true => (aya::util::nr_cpus().map_err(|(_, error)| error)?, value_size.next_multiple_of(8)),
            false => (1, value_size),
        };
        Ok(Self { fd, info, copies, key_size, value_size })
    }

    pub(crate) fn try_clone(&self) -> io::Result<Self> {
        Ok(Self { fd: self.fd.try_clone()?, info: self.info.clone(), ..*self })
    }

    /// Reads the BTF of the object that created the map.
    pub(crate) fn btf(&self) -> io::Result<Vec<u8>> {
        // SAFETY: the attribute is an identifier, and the result a new descriptor that nothing else owns.
        let fd = unsafe { OwnedFd::from_raw_fd(bpf(OPEN_BTF, &mut { self.info.btf })?) };
        let mut info = BtfInfo { bytes: 0, length: 0, id: 0 };
        // SAFETY: with a length of zero, the kernel only says what the length is.
        unsafe { describe(&fd, &mut info) }?;
        let mut bytes = vec![0; info.length as usize];
        info.bytes = bytes.as_mut_ptr() as u64;
        // SAFETY: the buffer has that length.
        unsafe { describe(&fd, &mut info) }?;
        Ok(bytes)
    }

    /// Looks up, updates or deletes one entry. `values` must be empty for `DELETE`.
    pub(crate) fn element(
        &self,
        command: libc::c_int,
        key: &[u8],
        values: &mut [u8],
        flags: u64,
    ) -> io::Result<()> {
        let needed = if command == DELETE { 0 } else { self.copies * self.value_size };
        assert!(key.len() == self.key_size && values.len() == needed);
        let (key, value) =
            (key.as_ptr() as u64, if command == DELETE { 0 } else { values.as_mut_ptr() as u64 });
        // SAFETY: the sizes are the kernel's own, as checked above.
        unsafe { bpf(command, &mut ElementAttr { fd: [self.fd.as_raw_fd() as u32, 0], key, value, flags }) }
            .map(drop)
    }

    /// Reads the key of an arbitrary entry. The error is `NotFound` if the map is empty.
    pub(crate) fn any_key(&self, key: &mut [u8]) -> io::Result<()> {
        assert!(key.len() == self.key_size);
        let (fd, value) = ([self.fd.as_raw_fd() as u32, 0], key.as_mut_ptr() as u64);
        // SAFETY: with no key to start from, the kernel only writes one key, of the size checked above.
        unsafe { bpf(NEXT_KEY, &mut ElementAttr { fd, key: 0, value, flags: 0 }) }.map(drop)
    }

    /// Writes entries in one batch. Returns how many, counted from the first, are known to have been written.
    pub(crate) fn update_all(&self, keys: &[u8], values: &[u8]) -> usize {
        let count = keys.len() / self.key_size;
        assert!(values.len() == count * self.copies * self.value_size);
        let mut attr = BatchAttr {
            keys: keys.as_ptr() as u64,
            values: values.as_ptr() as u64,
            count: count as u32,
            fd: self.fd.as_raw_fd() as u32,
            ..BatchAttr::default()
        };
        // SAFETY: the buffers hold `count` entries of the kernel's own sizes, and it only reads them.
        match (count > 0).then(|| unsafe { bpf(UPDATE_BATCH, &mut attr) }) {
            // The kernel leaves the count unchanged if it refuses the whole call.
            Some(Err(_)) => attr.count as usize % count,
            _ => count,
        }
    }

    /// Calls `each` with every key and its values. Both are aligned as an array of them would be.
    pub(crate) fn dump(&self, mut each: impl FnMut(&[u8], &[u8])) -> io::Result<()> {
        let values_size = self.copies * self.value_size;
        // A hash map is read by whole buckets, so a batch must have room for one.
        let count = (BATCH_BYTES / (self.key_size + values_size)).max(32);
        let [mut keys, mut values] =
            [self.key_size, values_size].map(|size| vec![0u64; (count * size).div_ceil(8)]);
        // The kernel's cursor in the map: a bucket number or a key.
        let mut place = vec![0u8; self.key_size.max(size_of::<u32>())];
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
            // SAFETY: the buffers hold `count` entries of the kernel's own sizes.
            resume = match unsafe { bpf(LOOKUP_BATCH, &mut attr) } {
                Ok(_) => true,
                Err(error) if error.kind() == io::ErrorKind::NotFound => false,
                Err(error) => return Err(error),
            };
            let [keys, values] = [&keys, &values].map(|words| bytemuck::cast_slice::<_, u8>(words));
            let entries = keys.chunks(self.key_size).zip(values.chunks(values_size));
            entries.take(attr.count as usize).for_each(|(key, values)| each(key, values));
            if !resume {
                return Ok(());
            }
        }
    }
}
