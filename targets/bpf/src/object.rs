//! A loaded BPF object: its programs, and its maps, which it opens from their pins or creates.

use std::collections::BTreeMap;
use std::marker::PhantomData;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::{Path, PathBuf};

use aya::maps::{Map as AyaMap, MapData, RingBuf};
use aya::programs::{Program as AyaProgram, ProgramError, TestRun, TestRunOptions};
use aya::{Ebpf, EbpfLoader};
use bytemuck::Pod;

use crate::cache_generation::CacheGeneration;
use crate::pin::{is_pin_of, prepare, unpin};
use crate::sys::{LOOKUP, RawMap, UPDATE};
use crate::{EDITIONS, Error, Map, Pin, Ring, Spec};

/// A loaded program, ready to be attached.
#[derive(Clone, Copy)]
pub struct Program<'a> {
    pub name: &'static str,
    pub id: u32,
    pub fd: BorrowedFd<'a>,
}

/// The maps and programs of one BPF object file, loaded into the kernel.
pub struct Object {
    pub(crate) ebpf: Ebpf,
    program_ids: BTreeMap<&'static str, u32>,
    pub(crate) directory: Option<PathBuf>,
    pub(crate) pins: BTreeMap<&'static str, PathBuf>,
    /// Second pins of some maps, each with its map's name.
    pub(crate) aliases: Vec<(&'static str, PathBuf)>,
    /// The errors for the previous build's maps that could not be carried over.
    pub losses: Vec<Error>,
}

pub(crate) fn failed(action: impl Into<String>, error: &dyn std::error::Error) -> Error {
    let causes: Vec<_> =
        std::iter::successors(Some(error), |error| error.source()).map(ToString::to_string).collect();
    // Keep only the end of the verifier's long log, which has the verdict before its statistics.
    let text = causes.join(": ");
    let lines: Vec<_> = text.lines().filter(|line| !line.starts_with("subprog ")).collect();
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
        Ok(Self {
            ebpf,
            program_ids: BTreeMap::new(),
            directory: None,
            pins,
            aliases: Vec::new(),
            losses: Vec::new(),
        })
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

    pub(crate) fn data(&self, name: &str) -> &MapData {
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

    pub(crate) fn raw(&self, name: &str) -> Result<RawMap, Error> {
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

    /// Like `endings`, and then zeroes the whole entry.
    pub fn take_endings<V: Pod>(&self, table: &'static str) -> Result<Vec<V>, Error> {
        let (endings, raw) = (self.endings(table)?, self.raw(table)?);
        let zeroed = raw.element(UPDATE, &[0; 4], &mut vec![0; raw.copies * raw.value_size], 0);
        zeroed.map(|()| endings).map_err(|source| Error::Access { action: "write", table, source })
    }

    pub fn map<K: Pod, V: Pod>(&self, spec: &Spec<K, V>) -> Result<Map<K, V>, Error> {
        let (raw, action) = (self.raw(spec.name)?, || format!("open the {} table", spec.name));
        let cause = "its pin holds another map; remove it with `southd cleanup`";
        Map::new(spec.name, raw).ok_or_else(|| Error::Load { action: action(), cause: cause.into() })
    }

    pub fn ring<T>(&self, spec: &Spec<(), T>) -> Result<Ring<T>, Error> {
        let open = || -> Result<_, Box<dyn std::error::Error>> {
            let data = MapData::from_fd(self.data(spec.name).fd().as_fd().try_clone_to_owned()?)?;
            Ok(RingBuf::try_from(AyaMap::RingBuf(data))?)
        };
        let ring = open().map_err(|error| failed(format!("open the {} queue", spec.name), &*error))?;
        Ok(Ring(ring, PhantomData))
    }

    /// Pins a map a second time, as if it were also the map `alias`. A build that has a map of that name then carries
    /// this one's entries over into it.
    pub fn pin_as<K, V>(&mut self, spec: &Spec<K, V>, alias: &str) -> Result<(), Error> {
        let (Some(directory), Some(own)) = (&self.directory, self.pins.get(spec.name)) else { return Ok(()) };
        let file = own.file_name().unwrap_or_default().to_string_lossy().replacen(spec.name, alias, 1);
        let path = directory.join(file);
        // The map may have been made again since this pin was.
        unpin(directory, |other| other == path)?;
        self.aliases.push((spec.name, path));
        self.repin().map(drop)
    }

    /// Every pin of this build, with its map's name.
    pub(crate) fn own_pins(&self) -> impl Iterator<Item = (&'static str, &Path)> {
        let aliases = self.aliases.iter().map(|(name, path)| (name, path));
        self.pins.iter().chain(aliases).map(|(name, path)| (*name, path.as_path()))
    }

    /// Starts a new generation of the programs' caches, which drops all that they have cached.
    pub fn invalidate_caches(&self) -> Result<(), Error> {
        CacheGeneration::new(self.map(&EDITIONS)?).publish()
    }

    /// Restores any pins that have been removed, and returns their number.
    pub(crate) fn repin(&self) -> Result<u64, Error> {
        let mut repaired = 0;
        for (name, path) in self.own_pins().filter(|(_, path)| !path.exists()) {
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
        unpin(directory, |path| !self.own_pins().any(|(_, own)| own == path) && !is_spared(path))
    }
}

/// Whether the kernel has a program with this identifier and this name.
pub fn is_named(id: u32, name: &str) -> bool {
    aya::programs::loaded_programs()
        .flatten()
        .any(|program| program.id() == id && program.name() == name.as_bytes())
}
