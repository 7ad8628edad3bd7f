//! Watches directories with inotify. It reports changes in them, and which files are still open for writing.

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use nix::sys::inotify::{AddWatchFlags as Flags, InitFlags, Inotify, WatchDescriptor};
use tokio::io::unix::AsyncFd;

/// How long a file counts as being written after a write that no close follows, as with truncate(2).
const WRITER_TIMEOUT: Duration = Duration::from_secs(60);

struct Descriptor(Inotify);

impl AsRawFd for Descriptor {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_fd().as_raw_fd()
    }
}

pub struct Watcher {
    inotify: AsyncFd<Descriptor>,
    directories: HashMap<WatchDescriptor, PathBuf>,
    last_writes: HashMap<PathBuf, Instant>,
}

impl Watcher {
    pub fn open() -> io::Result<Self> {
        let descriptor = Descriptor(Inotify::init(InitFlags::IN_NONBLOCK | InitFlags::IN_CLOEXEC)?);
        // SAFETY: `Inotify` owns its descriptor, and keeps it open and unchanged until it is dropped.
        let inotify = unsafe { AsyncFd::register(descriptor) }?;
        Ok(Self { inotify, directories: HashMap::new(), last_writes: HashMap::new() })
    }

    /// Watches these directories and no others. One that cannot be watched is left to the caller's polling.
    pub fn watch(&mut self, directories: BTreeSet<PathBuf>) {
        let inotify = &self.inotify.get_ref().0;
        let flags = Flags::IN_MODIFY
            | Flags::IN_CLOSE_WRITE
            | Flags::IN_CREATE
            | Flags::IN_DELETE
            | Flags::IN_MOVE
            | Flags::IN_ATTRIB;
        let watched =
            directories.into_iter().filter_map(|path| Some((inotify.add_watch(&path, flags).ok()?, path)));
        let before = std::mem::replace(&mut self.directories, watched.collect());
        for gone in before.into_keys().filter(|watch| !self.directories.contains_key(watch)) {
            // The watch of a deleted directory is already gone.
            let _ = inotify.rm_watch(gone);
        }
    }

    /// Reads the pending events, and returns whether one of them may have completed a change.
    pub fn drain(&mut self) -> bool {
        let mut finished = false;
        self.last_writes.retain(|_, time| time.elapsed() < WRITER_TIMEOUT);
        while let Ok(events) = self.inotify.get_ref().0.read_events() {
            for event in events {
                finished |= !event.mask.contains(Flags::IN_MODIFY);
                let Some(path) =
                    self.directories.get(&event.wd).zip(event.name).map(|(dir, name)| dir.join(name))
                else {
                    // Events were lost, and a close may be among them.
                    self.last_writes.retain(|_, _| !event.mask.contains(Flags::IN_Q_OVERFLOW));
                    continue;
                };
                let is_empty = || path.symlink_metadata().is_ok_and(|file| file.is_file() && file.len() == 0);
                if event.mask.contains(Flags::IN_MODIFY)
                    || (event.mask.contains(Flags::IN_CREATE) && is_empty())
                {
                    self.last_writes.insert(path, Instant::now());
                } else if !event.mask.contains(Flags::IN_ATTRIB) {
                    self.last_writes.remove(&path);
                }
            }
        }
        finished
    }

    pub fn is_being_written(&self, canonical: &Path) -> bool {
        self.last_writes.contains_key(canonical)
    }

    /// Waits until `drain` may have something.
    pub async fn wait(&self) {
        match self.inotify.readable().await {
            Ok(mut ready) => ready.clear_ready(),
            Err(_) => std::future::pending().await,
        }
    }
}
