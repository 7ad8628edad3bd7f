//! The pins that keep maps alive when the process ends: their names, and their directory.
//!
//! A pin's name ends in a fingerprint of the map's layout. So after an upgrade, a build reuses exactly the
//! maps whose layout it shares. It creates the others beside the old ones, which the running programs still
//! use.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder};
use std::io;
use std::marker::PhantomData;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use nix::sys::statfs::{BPF_FS_MAGIC, statfs};
use sha2::{Digest, Sha256};

use crate::Error;

const PIN_PREFIX: &str = "southd-";

/// A map's name, types and size, as its C source declares them.
pub struct Spec<K, V> {
    pub(crate) name: &'static str,
    pub layout: &'static str,
    pub capacity: u32,
    types: PhantomData<(K, V)>,
}

impl<K, V> Spec<K, V> {
    pub const fn new(name: &'static str, layout: &'static str, capacity: u32) -> Self {
        Self { name, layout, capacity, types: PhantomData }
    }

    pub const fn name(&self) -> &'static str {
        self.name
    }

    pub fn with_capacity(self, capacity: u32) -> Self {
        Self { capacity, ..self }
    }

    pub fn pin(&self) -> Pin {
        let layout = format!("{} {} {} {}", self.layout, size_of::<K>(), size_of::<V>(), self.capacity);
        Pin { name: self.name, capacity: self.capacity, layout, is_in_group: false, is_tied: false }
    }
}

/// What decides the name of a map's pin: the map's name, and everything that goes into its fingerprint.
pub struct Pin {
    pub(crate) name: &'static str,
    pub(crate) capacity: u32,
    layout: String,
    pub(crate) is_in_group: bool,
    is_tied: bool,
}

/// Overrides of the maps' sizes in the C source, by map name.
pub type Sizes = BTreeMap<&'static str, u32>;

impl Pin {
    /// Applies the map's size from `sizes`, if it has one. Any override changes the pins of all maps that are
    /// `tied_to` something.
    pub fn sized(self, sizes: &Sizes) -> Self {
        let own = sizes.get(self.name).copied();
        let layout = match own {
            _ if self.is_tied && !self.is_in_group && !sizes.is_empty() => {
                format!("{} {sizes:?}", self.layout)
            }
            Some(size) => format!("{} {size}", self.layout),
            None => self.layout,
        };
        Self { capacity: own.unwrap_or(self.capacity), layout, ..self }
    }

    /// Groups maps that refer to each other, so that all are recreated when one is. An object may have one
    /// such group.
    pub fn together<const N: usize>(pins: [Self; N]) -> [Self; N] {
        let all: String = pins.iter().map(|pin| pin.layout.as_str()).collect();
        pins.map(|pin| Self { is_in_group: true, ..pin.tied_to(&all) })
    }

    /// Adds `layout` to the fingerprint, so that the map is recreated whenever that changes.
    pub fn tied_to(self, layout: &str) -> Self {
        Self { is_tied: !layout.is_empty(), layout: self.layout + layout, ..self }
    }

    pub(crate) fn file_name(&self) -> String {
        let hash = format!("{:x}", Sha256::digest(&self.layout));
        format!("{PIN_PREFIX}{}-{}", self.name, &hash[..16])
    }
}

pub(crate) fn is_pin_of(map: &str, path: &Path) -> bool {
    path.file_name().is_some_and(|name| name.to_string_lossy().starts_with(&format!("{PIN_PREFIX}{map}-")))
}

/// Removes southd's pins, and their directory if nothing else is in it.
pub fn unpin_all(directory: &Path) -> Result<(), Error> {
    if directory.exists() {
        unpin(directory, |_| true)?;
        // An error is ignored. This fails for a mount point and for a directory that others use, and both
        // should stay.
        let _ = fs::remove_dir(directory);
    }
    Ok(())
}

pub(crate) fn unpin(directory: &Path, is_stale: impl Fn(&Path) -> bool) -> Result<(), Error> {
    let remove = || -> io::Result<()> {
        if statfs(directory)?.filesystem_type() != BPF_FS_MAGIC {
            return Ok(());
        }
        for entry in fs::read_dir(directory)? {
            let entry = entry?;
            if entry.file_name().to_string_lossy().starts_with(PIN_PREFIX) && is_stale(&entry.path()) {
                fs::remove_file(entry.path())?;
            }
        }
        Ok(())
    };
    remove().map_err(|source| Error::Directory { path: directory.to_owned(), source })
}

/// Creates the directory for pins, which must be on a BPF file system.
pub(crate) fn prepare(directory: &Path) -> Result<(), Error> {
    let failed = |source| Error::Directory { path: directory.to_owned(), source };
    let absolute = std::path::absolute(directory).map_err(failed)?;
    let nearest = absolute.ancestors().find_map(|path| statfs(path).ok());
    if nearest.is_none_or(|found| found.filesystem_type() != BPF_FS_MAGIC) {
        return Err(Error::NotBpffs(directory.to_owned()));
    }
    DirBuilder::new().recursive(true).mode(0o700).create(directory).map_err(|error| {
        let is_dotted =
            absolute.ancestors().take_while(|path| !path.exists()).any(|path| path.extension().is_some());
        failed(if is_dotted { io::Error::other("a BPF file system allows no dot in a name") } else { error })
    })
}
