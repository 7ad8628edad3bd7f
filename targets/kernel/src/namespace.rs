//! Network namespaces: creating them, entering them, and bind-mounting them so that they outlive the process.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::path::Path;

use nix::errno::Errno;
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::statfs::{NSFS_MAGIC, fstatfs};

use crate::Error;
use crate::netlink::Netlink;

const OWN: &str = "/proc/thread-self/ns/net";

/// An open network namespace.
pub struct Namespace {
    inside: File,
    /// The namespace to return to after `within`.
    outside: File,
}

/// The mount namespace in which network namespaces are pinned. The default is the process's own. A sandboxed
/// process needs another, because its own ends when it does.
#[derive(Default)]
pub struct Mounts(Option<File>);

impl Mounts {
    /// Opens the mount namespace at `path`. Its mounts must propagate to this process's.
    pub fn of(path: &Path) -> io::Result<Self> {
        let mounts = Self(Some(File::open(path)?));
        mounts.within(|| Ok(())).map(|()| mounts)
    }

    fn within(&self, work: impl FnOnce() -> io::Result<()> + Send) -> io::Result<()> {
        let Some(other) = &self.0 else { return work() };
        // A thread can change its mount namespace only if it shares its root directory with no other.
        let moved = || {
            unshare(CloneFlags::CLONE_FS).and_then(|()| setns(other, CloneFlags::CLONE_NEWNS))?;
            work()
        };
        std::thread::scope(|scope| scope.spawn(moved).join())
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    pub(crate) fn pin(&self, namespace: &Namespace, path: &Path) -> io::Result<()> {
        let (source, path) =
            (format!("/proc/self/fd/{}", namespace.descriptor()), &std::path::absolute(path)?);
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        File::create(path)?;
        self.within(|| Ok(mount(Some(source.as_str()), path, None::<&str>, MsFlags::MS_BIND, None::<&str>)?))
    }

    pub(crate) fn unpin(&self, path: &Path) -> io::Result<()> {
        let path = &std::path::absolute(path)?;
        self.within(|| match umount2(path, MntFlags::MNT_DETACH) {
            Err(Errno::ENOENT) => Ok(()),
            Ok(()) | Err(Errno::EINVAL) => fs::remove_file(path),
            Err(error) => Err(error.into()),
        })
    }
}

impl Namespace {
    pub fn create() -> io::Result<Self> {
        let made = std::thread::spawn(|| {
            unshare(CloneFlags::CLONE_NEWNET).map_err(io::Error::from).and_then(|()| File::open(OWN))
        });
        let inside = made.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        Ok(Self { inside, outside: File::open(OWN)? })
    }

    /// Opens the namespace that is mounted at `path`, if there is one.
    pub(crate) fn pinned_at(path: &Path) -> io::Result<Option<Self>> {
        let inside = match File::open(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            opened => opened?,
        };
        let is_one = fstatfs(&inside)?.filesystem_type() == NSFS_MAGIC;
        is_one.then(|| Ok(Self { inside, outside: File::open(OWN)? })).transpose()
    }

    pub(crate) fn descriptor(&self) -> RawFd {
        self.inside.as_raw_fd()
    }

    pub(crate) fn netlink(&self) -> Result<Netlink, Error> {
        self.within(Netlink::open).map_err(Error::Namespace)?
    }

    /// Runs `open` inside the namespace. The sockets that it opens and the threads that it starts stay there.
    pub fn within<T>(&self, open: impl FnOnce() -> T) -> io::Result<T> {
        setns(&self.inside, CloneFlags::CLONE_NEWNET)?;
        let opened = open();
        setns(&self.outside, CloneFlags::CLONE_NEWNET)
            .expect("a thread that could leave its namespace can return");
        Ok(opened)
    }

    /// Sets sysctls under `/proc/sys/net`. Those that the kernel lacks, such as IPv6's when that is off, are
    /// skipped.
    pub(crate) fn set(
        &self,
        settings: impl IntoIterator<Item = (String, &'static str)>,
    ) -> Result<(), Error> {
        let write = |(name, value): (String, &str)| {
            let path = format!("/proc/sys/net/{name}");
            match fs::read_to_string(&path) {
                Ok(held) if held.trim() != value => fs::write(&path, value),
                _ => Ok(()),
            }
        };
        let written = self.within(|| settings.into_iter().try_for_each(write)).flatten();
        written.map_err(|source| Error::Netlink { action: "write to /proc/sys/net", source })
    }
}
