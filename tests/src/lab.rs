//! The base of every topology: a temporary directory, the namespaces that belong to it, and their removal at the end.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};

use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::{Namespace, Outcome};

/// A handle on one lab. The lab is removed when the last handle is dropped.
#[derive(Clone)]
pub struct Lab(Arc<Inner>);

struct Inner {
    directory: PathBuf,
    /// A shell that runs `cleanup.sh` when its input closes, which happens however this process ends.
    janitor: Mutex<Child>,
}

impl Lab {
    #[expect(clippy::new_without_default, reason = "it mounts a file system and starts a process")]
    pub fn new() -> Self {
        assert!(nix::unistd::geteuid().is_root(), "the lab needs root; `make` uses sudo for it");
        // A test may hold both ends of a thousand connections.
        let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).expect("the limit of open files");
        setrlimit(Resource::RLIMIT_NOFILE, most.min(1 << 16), most).expect("the limit of open files");
        let directory =
            tempfile::Builder::new().prefix("southd-").rand_bytes(5).tempdir().expect("a directory").keep();
        for (name, text) in
            [("cleanup.sh", include_str!("../cleanup.sh")), ("namespaces", ""), ("processes", "")]
        {
            fs::write(directory.join(name), text).expect("the lab's files");
        }
        let mut janitor = Command::new("sh");
        janitor
            .args(["-c", "read -r keep || sh \"$0/cleanup.sh\""])
            .arg(&directory)
            .stdin(Stdio::piped())
            .process_group(0);
        let lab = Self(Arc::new(Inner { janitor: Mutex::new(janitor.spawn().expect("sh")), directory }));
        // The BPF file system is not under /sys, because `ip netns exec` hides what is mounted there.
        fs::create_dir(lab.path("bpf")).expect("a mount point");
        Outcome::of(Command::new("mount").args(["-t", "bpf", "bpf"]).arg(lab.path("bpf"))).stdout();
        lab
    }

    /// The path of a file in the lab's directory.
    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.directory.join(name)
    }

    /// Writes a file in the lab's directory atomically, and gives its path.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        fs::write(self.path(".next"), contents).expect("a file in the lab");
        fs::rename(self.path(".next"), self.path(name)).expect("a file in the lab");
        self.path(name)
    }

    pub fn namespace(&self, name: &str) -> Namespace {
        let full_name = format!("{}-{name}", self.0.directory.file_name().unwrap_or_default().display());
        self.record("namespaces", &full_name);
        Outcome::of(Command::new("ip").args(["netns", "add", &full_name])).stdout();
        let namespace = Namespace { lab: self.clone(), name: full_name };
        for setting in ["all", "default"] {
            namespace.sysctl(&format!("net/ipv6/conf/{setting}/accept_dad"), "0");
        }
        namespace.ip("link set lo up");
        namespace
    }

    /// Makes a router. It has these addresses on the bridge `rack`, into which nodes are plugged.
    pub fn router(&self, name: &str, addresses: &[&str]) -> Namespace {
        let router = self.namespace(name);
        // A bridge with no address of its own takes a port's, and changes it as ports come.
        router.ip("link add rack address 02:00:00:ff:ff:01 up type bridge mcast_snooping 0");
        router.add_addresses("rack", addresses);
        router.sysctl("net/ipv4/ip_forward", "1");
        router.sysctl("net/ipv6/conf/all/forwarding", "1");
        router
    }

    /// Adds a namespace or a process to a list of what `cleanup.sh` removes.
    pub(crate) fn record(&self, list: &str, entry: &str) {
        let file = OpenOptions::new().append(true).open(self.path(list));
        file.and_then(|mut file| file.write_all(format!("{entry}\n").as_bytes())).expect("the lab's lists");
    }

    /// Leaves the lab running, until its `cleanup.sh` is run.
    pub fn keep(&self) {
        let mut janitor = self.0.janitor.lock().expect("the janitor");
        writeln!(janitor.stdin.as_mut().expect("its input"), "keep").expect("the janitor");
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let files =
                fs::read_dir(&self.directory).into_iter().flatten().flatten().map(|entry| entry.path());
            for log in files.filter(|path| path.extension().is_some_and(|extension| extension == "log")) {
                eprintln!("--- {}\n{}", log.display(), fs::read_to_string(&log).unwrap_or_default());
            }
        }
        // Waiting closes the shell's input, so it cleans up.
        let _ = self.janitor.get_mut().map(Child::wait);
    }
}
