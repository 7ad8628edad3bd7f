//! The directory of flow logs: one file for each hour, with the oldest removed to stay within a size limit.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Component, Path};

use nix::errno::Errno;
use nix::fcntl::{OFlag, openat};
use nix::sys::stat::{Mode, mkdirat};
use nix::unistd::{UnlinkatFlags, unlinkat};

const PREFIX: &str = "firewall-";
const SUFFIX: &str = ".jsonl";

pub struct Directory {
    handle: OwnedFd,
    /// The size of each log file. The names sort by age.
    sizes: BTreeMap<String, u64>,
}

impl Directory {
    /// Creates and opens `wanted`, which is absolute or relative to `root`. It must lie under the root, with no
    /// symbolic link on the way from there.
    pub fn open(root: &Path, wanted: &str) -> io::Result<Self> {
        let joined = root.join(wanted);
        let below = joined.strip_prefix(root).ok().filter(|below| {
            !wanted.contains('\\') && below.components().all(|part| matches!(part, Component::Normal(_)))
        });
        let below = below
            .ok_or_else(|| io::Error::other(format!("it is not under this host's audit-root {root:?}")))?;
        DirBuilder::new().recursive(true).mode(0o750).create(root)?;
        let mut handle = OwnedFd::from(File::open(root)?);
        for part in below {
            mkdirat(&handle, part, Mode::from_bits_truncate(0o750))
                .or_else(|errno| (errno == Errno::EEXIST).then_some(()).ok_or(errno))?;
            handle = openat(
                &handle,
                part,
                OFlag::O_DIRECTORY | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC,
                Mode::empty(),
            )?;
        }
        let mut sizes = BTreeMap::new();
        for entry in fs::read_dir(format!("/proc/self/fd/{}", handle.as_raw_fd()))?.flatten() {
            let name = entry
                .file_name()
                .into_string()
                .ok()
                .filter(|name| name.starts_with(PREFIX) && name.ends_with(SUFFIX));
            sizes.extend(name.zip(entry.metadata().ok().map(|found| found.len())));
        }
        Ok(Self { handle, sizes })
    }

    /// Adds lines to an hour's file, and removes older files to keep all within `limit`.
    pub fn append(&mut self, hour: &str, lines: &[u8], limit: u64) -> io::Result<()> {
        let name = format!("{PREFIX}{hour}{SUFFIX}");
        while self.sizes.values().sum::<u64>() + lines.len() as u64 > limit {
            let Some(oldest) = self.sizes.first_entry().filter(|oldest| *oldest.key() < name) else {
                return Err(io::Error::other("they fill audit-max-mib"));
            };
            unlinkat(&self.handle, oldest.key().as_str(), UnlinkatFlags::NoRemoveDir)?;
            oldest.remove();
        }
        let flags = OFlag::O_RDWR
            | OFlag::O_APPEND
            | OFlag::O_CREAT
            | OFlag::O_NOFOLLOW
            | OFlag::O_NONBLOCK
            | OFlag::O_CLOEXEC;
        let mut file =
            File::from(openat(&self.handle, name.as_str(), flags, Mode::from_bits_truncate(0o640))?);
        let (length, mut last) = (file.metadata()?.len(), [b'\n']);
        if length > 0 {
            file.seek(SeekFrom::End(-1)).and(file.read_exact(&mut last))?;
        }
        // Half a line, from a crash or a full disk, must not spoil the next.
        let written = [if last == *b"\n" { &b""[..] } else { b"\n" }, lines].concat();
        file.write_all(&written).inspect_err(|_| drop(file.set_len(length)))?;
        self.sizes.insert(name, length + written.len() as u64);
        Ok(())
    }
}
