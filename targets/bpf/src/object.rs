//! A loaded BPF object, whose maps are pinned so that they outlive the process.
//!
//! A pin's name ends in a fingerprint of the map's layout. So after an upgrade, a build reuses exactly the
//! maps whose layout it shares. It creates the others beside the old ones, which the running programs still
//! use.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder};
use std::io;
use std::marker::PhantomData;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use aya::maps::{Map as AyaMap, MapData, RingBuf};
use aya::programs::{Program as AyaProgram, ProgramError, TestRun, TestRunOptions};
use aya::{Ebpf, EbpfLoader};
use bytemuck::Pod;
use nix::sys::statfs::{BPF_FS_MAGIC, statfs};
use sha2::{Digest, Sha256};

use crate::sys::{LOOKUP, RawMap};
use crate::{Blueprint, EDITIONS, Error, Map, Predecessors, Ring};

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
    name: &'static str,
    capacity: u32,
    layout: String,
    is_in_group: bool,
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

    fn file_name(&self) -> String {
        let hash = format!("{:x}", Sha256::digest(&self.layout));
        format!("{PIN_PREFIX}{}-{}", self.name, &hash[..16])
    }
}

/// A loaded program, ready to be attached.
#[derive(Clone, Copy)]
pub struct Program<'a> {
    pub name: &'static str,
    pub id: u32,
    pub fd: BorrowedFd<'a>,
}

/// The maps and programs of one BPF object file, loaded into the kernel.
pub struct Object {
    ebpf: Ebpf,
    program_ids: BTreeMap<&'static str, u32>,
    directory: Option<PathBuf>,
    pins: BTreeMap<&'static str, PathBuf>,
    /// The errors for the previous build's maps that could not be carried over.
    pub losses: Vec<Error>,
}

fn failed(action: impl Into<String>, error: &dyn std::error::Error) -> Error {
    let causes: Vec<_> =
        std::iter::successors(Some(error), |error| error.source()).map(ToString::to_string).collect();
    // Keep only the end of the verifier's long log, which has the verdict.
    let text = causes.join(": ");
    let lines: Vec<_> = text.lines().collect();
    Error::Load { action: action.into(), cause: lines[lines.len().saturating_sub(8)..].join("\n") }
}

fn load(program: &mut AyaProgram) -> Result<(), ProgramError> {
    match program {
        AyaProgram::SchedClassifier(program) => program.load(),
        AyaProgram::Xdp(program) => program.load(),
        _ => Err(ProgramError::UnexpectedProgramType),
    }
}

impl Object {
    /// Loads tc and XDP programs. With no `directory` nothing is pinned, and the maps go away with the
    /// object.
    pub fn load(
        bytes: &[u8],
        programs: &[&'static str],
        maps: &[Pin],
        directory: Option<&Path>,
    ) -> Result<Self, Error> {
        let mut pins = BTreeMap::new();
        if let Some(directory) = directory {
            prepare(directory)?;
            pins.extend(maps.iter().map(|map| (map.name, directory.join(map.file_name()))));
            let group: Vec<_> =
                maps.iter().filter(|map| map.is_in_group).map(|map| &pins[map.name]).collect();
            if !group.iter().all(|path| path.exists()) {
                unpin(directory, |path| group.iter().any(|own| *own == path))?;
            }
        }
        let mut object = Self::create(bytes, maps.iter().map(|map| (map.name, map.capacity)), pins)?;
        object.directory = directory.map(Path::to_owned);
        programs.iter().try_for_each(|name| object.load_program(name))?;
        Ok(object)
    }

    /// Creates the maps, or opens those whose `pins` exist.
    pub(crate) fn create(
        bytes: &[u8],
        capacities: impl Iterator<Item = (&'static str, u32)>,
        pins: BTreeMap<&'static str, PathBuf>,
    ) -> Result<Self, Error> {
        let mut loader = EbpfLoader::new();
        // No program here reads kernel structures, so the kernel's BTF, which aya has already parsed, can be
        // freed.
        loader.btf(None);
        for (name, capacity) in capacities {
            loader.map_max_entries(name, capacity);
        }
        for (name, path) in &pins {
            loader.map_pin_path(name, path.clone());
        }
        let ebpf = loader.load(bytes).map_err(|error| failed("create the BPF maps", &error))?;
        Ok(Self { ebpf, program_ids: BTreeMap::new(), directory: None, pins, losses: Vec::new() })
    }

    /// Prepares a copy of the programs for a trace run. The copy uses the real maps for which `shares` is
    /// true, and private ones for the rest. `bytes` must be the object file that this was loaded from.
    pub fn blueprint(&self, bytes: &'static [u8], shares: impl Fn(&str) -> bool) -> Result<Blueprint, Error> {
        // Restore any lost pins first, or the copy would pin an empty map in their place.
        self.repin()?;
        let (shared, own): (BTreeMap<_, _>, _) =
            self.pins.clone().into_iter().partition(|(name, _)| *name == EDITIONS.name || shares(name));
        let originals =
            own.into_keys().map(|name| Ok((name, self.raw(name)?))).collect::<Result<_, Error>>()?;
        Ok(Blueprint { bytes, shared, originals })
    }

    /// Loads another of the object's programs, unless it is already loaded.
    pub fn load_program(&mut self, name: &'static str) -> Result<(), Error> {
        if self.program_ids.contains_key(name) {
            return Ok(());
        }
        let program = self.ebpf.program_mut(name).expect("the object has the programs that its crate names");
        let id = load(program).and_then(|()| Ok(program.info()?.id()));
        self.program_ids
            .insert(name, id.map_err(|error| failed(format!("load the BPF program {name}"), &error))?);
        Ok(())
    }

    /// Loads all remaining programs, to check that the verifier accepts them.
    pub fn verify_all(&mut self) -> Result<(), Error> {
        for (name, program) in
            self.ebpf.programs_mut().filter(|(name, _)| !self.program_ids.contains_key(name))
        {
            load(program).map_err(|error| failed(format!("load the BPF program {name}"), &error))?;
        }
        Ok(())
    }

    /// A program that has been loaded.
    fn loaded(&self, name: &str) -> &AyaProgram {
        self.ebpf.program(name).expect("`load` loaded it")
    }

    pub fn program(&self, name: &'static str) -> Program<'_> {
        let fd = self.loaded(name).fd().expect("`load` loaded it").as_fd();
        Program { name, id: self.program_ids[name], fd }
    }

    /// Test-runs a program on a frame, which is not sent. Returns the program's result and the frame
    /// afterwards.
    pub fn run(&self, name: &str, frame: &[u8]) -> Result<(u32, Vec<u8>), Error> {
        self.run_in(name, frame, None)
    }

    /// Test-runs a tc program on a frame that has a mark, a priority and an ingress interface.
    pub fn run_marked(&self, name: &str, frame: &[u8], mark: u32, priority: u32) -> Result<(), Error> {
        // The first fields of `struct __sk_buff`, up to `ingress_ifindex`.
        let context = [0, 0, mark, 0, 0, 0, 0, 0, priority, 1];
        self.run_in(name, frame, Some(bytemuck::bytes_of(&context))).map(drop)
    }

    /// Like `run`, with the first bytes of the program's context.
    pub fn run_in(&self, name: &str, frame: &[u8], ctx_in: Option<&[u8]>) -> Result<(u32, Vec<u8>), Error> {
        const ROOM_TO_GROW: usize = 1024;
        let mut out = vec![0; frame.len() + ROOM_TO_GROW];
        let options = TestRunOptions {
            data_in: Some(frame),
            data_out: Some(&mut out),
            ctx_in,
            ..TestRunOptions::new()
        };
        let result = match self.loaded(name) {
            AyaProgram::SchedClassifier(program) => program.test_run(options),
            AyaProgram::Xdp(program) => program.test_run(options),
            _ => Err(ProgramError::UnexpectedProgramType),
        };
        let result = result.map_err(|error| failed(format!("run {name}"), &error))?;
        out.truncate(result.data_size_out as usize);
        Ok((result.return_value, out))
    }

    fn data(&self, name: &str) -> &MapData {
        match self.ebpf.map(name) {
            Some(
                AyaMap::Array(data)
                | AyaMap::HashMap(data)
                | AyaMap::LpmTrie(data)
                | AyaMap::LruHashMap(data)
                | AyaMap::PerCpuArray(data)
                | AyaMap::PerCpuHashMap(data)
                | AyaMap::RingBuf(data),
            ) => data,
            _ => unreachable!("the map {name} is declared in the object, with one of these types"),
        }
    }

    fn raw(&self, name: &str) -> Result<RawMap, Error> {
        RawMap::open(self.data(name)).map_err(|error| failed(format!("open the {name} table"), &error))
    }

    /// Reads the last field of each CPU's value, in a per-CPU array with one entry.
    pub fn endings<V: Pod>(&self, table: &'static str) -> Result<Vec<V>, Error> {
        let raw = self.raw(table)?;
        let mut values = vec![0; raw.copies * raw.value_size];
        raw.element(LOOKUP, &[0; 4], &mut values, 0).map_err(|source| Error::Access {
            action: "read",
            table,
            source,
        })?;
        Ok(values
            .chunks(raw.value_size)
            .map(|value| bytemuck::pod_read_unaligned(&value[value.len() - size_of::<V>()..]))
            .collect())
    }

    pub fn map<K: Pod, V: Pod>(&self, spec: &Spec<K, V>) -> Result<Map<K, V>, Error> {
        let (raw, action) = (self.raw(spec.name)?, || format!("open the {} table", spec.name));
        let cause = "its pin holds another map; remove it with `southd cleanup`";
        Map::new(spec.name, raw).ok_or_else(|| Error::Load { action: action(), cause: cause.into() })
    }

    /// Opens the maps that other builds have pinned under this map's name. One that cannot be read is
    /// skipped, and its error is added to `losses`.
    pub fn predecessors<K: Pod, V: Pod>(&mut self, spec: &Spec<K, V>) -> Predecessors<K, V> {
        let mut found = Predecessors::none(spec.name);
        let entries = self.directory.iter().flat_map(fs::read_dir).flatten().flatten();
        for entry in entries.filter(|entry| is_pin_of(spec.name, &entry.path())) {
            let mut add = || {
                let old = RawMap::open(&MapData::from_pin(entry.path()).map_err(io::Error::other)?)?;
                found.add(old, &RawMap::open(self.data(spec.name))?)
            };
            if self.pins.get(spec.name) != Some(&entry.path())
                && let Err(source) = add()
            {
                self.losses.push(Error::Access { action: "carry over", table: spec.name, source });
            }
        }
        found
    }

    pub fn ring<T>(&self, spec: &Spec<(), T>) -> Result<Ring<T>, Error> {
        let open = || -> Result<_, Box<dyn std::error::Error>> {
            let data = MapData::from_fd(self.data(spec.name).fd().as_fd().try_clone_to_owned()?)?;
            Ok(RingBuf::try_from(AyaMap::RingBuf(data))?)
        };
        let ring = open().map_err(|error| failed(format!("open the {} queue", spec.name), &*error))?;
        Ok(Ring(ring, PhantomData))
    }

    /// Restores any pins that have been removed, and returns their number.
    pub(crate) fn repin(&self) -> Result<u64, Error> {
        let mut repaired = 0;
        for (name, path) in self.pins.iter().filter(|(_, path)| !path.exists()) {
            self.directory.as_deref().map_or(Ok(()), prepare)?;
            self.data(name).pin(path).map_err(|error| failed(format!("pin the {name} table"), &error))?;
            repaired += 1;
        }
        Ok(repaired)
    }

    /// Removes other builds' pins, except those of the map that is `spared`. The kernel frees a map once no
    /// program uses it.
    pub fn unpin_others(&self, spared: Option<&str>) -> Result<(), Error> {
        let Some(directory) = &self.directory else { return Ok(()) };
        let is_spared = |path: &Path| spared.is_some_and(|name| is_pin_of(name, path));
        unpin(directory, |path| !self.pins.values().any(|own| own == path) && !is_spared(path))
    }
}

fn is_pin_of(map: &str, path: &Path) -> bool {
    path.file_name().is_some_and(|name| name.to_string_lossy().starts_with(&format!("{PIN_PREFIX}{map}-")))
}

/// Whether the kernel has a program with this identifier and this name.
pub fn is_named(id: u32, name: &str) -> bool {
    aya::programs::loaded_programs()
        .flatten()
        .any(|program| program.id() == id && program.name() == name.as_bytes())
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

fn unpin(directory: &Path, is_stale: impl Fn(&Path) -> bool) -> Result<(), Error> {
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
fn prepare(directory: &Path) -> Result<(), Error> {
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
