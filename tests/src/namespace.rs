//! A network namespace, and the programs that run in it.

use std::ffi::OsStr;
use std::fs::{self, File, OpenOptions};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use nix::sched::{CloneFlags, setns};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::Lab;

/// One of the lab's network namespaces.
#[derive(Clone)]
pub struct Namespace {
    pub lab: Lab,
    /// Its full name, as `ip netns` lists it.
    pub name: String,
}

/// The exit code and the output of a program that has ended.
#[derive(Debug)]
pub struct Outcome {
    pub command: String,
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

impl Outcome {
    pub fn of(command: &mut Command) -> Self {
        let output =
            command.stdin(Stdio::null()).output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        Self {
            command: format!("{command:?}"),
            code: output.status.code(),
            out: text(&output.stdout),
            err: text(&output.stderr),
        }
    }

    pub fn succeeded(&self) -> bool {
        self.code == Some(0)
    }

    /// The output of a program that must have succeeded.
    #[track_caller]
    pub fn stdout(self) -> String {
        assert!(self.succeeded(), "{} ended with {:?}\n{}{}", self.command, self.code, self.out, self.err);
        self.out
    }

    /// The output and the errors of a program that must have failed. A panic or a signal does not count as such a
    /// failure.
    #[track_caller]
    pub fn refusal(self) -> String {
        assert!(
            matches!(self.code, Some(1 | 2)),
            "{} ended with {:?}\n{}{}",
            self.command,
            self.code,
            self.out,
            self.err
        );
        self.out + &self.err
    }
}

/// A program in the background. It runs until `stop`, or the end of the lab.
pub struct Process(Child);

impl Process {
    pub(crate) fn id(&self) -> u32 {
        self.0.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.0.id().cast_signed()), signal).expect("a process of the lab");
    }

    /// Sends the process a signal, waits for its end, and says whether it succeeded.
    pub fn stop(mut self, signal: Signal) -> bool {
        self.signal(signal);
        self.0.wait().expect("a process of the lab").success()
    }

    /// The processor time that it has used, in hundredths of a second.
    pub fn ticks(&self) -> u64 {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.0.id())).expect("a running process");
        let fields = stat.rsplit(')').next().unwrap_or_default().split_whitespace();
        fields.skip(11).take(2).filter_map(|field| field.parse::<u64>().ok()).sum()
    }

    /// The same to the nanosecond.
    pub fn cpu_time(&self) -> std::time::Duration {
        let clock = nix::time::clock_getcpuclockid(Pid::from_raw(self.0.id().cast_signed()));
        clock.and_then(|clock| clock.now()).expect("a running process").into()
    }

    pub fn descriptors(&self) -> u64 {
        fs::read_dir(format!("/proc/{}/fd", self.0.id())).expect("a running process").count() as u64
    }

    /// The bytes that its BPF maps take for each processor, before they have any entries.
    pub fn map_bytes_per_processor(&self) -> u64 {
        const PER_CPU_TYPES: [u64; 3] = [5, 6, 10];
        let files = fs::read_dir(format!("/proc/{}/fdinfo", self.0.id())).expect("a running process");
        let maps = files.flatten().filter_map(|file| {
            let text = fs::read_to_string(file.path()).ok()?;
            let field = |name: &str| text.lines().find_map(|line| line.strip_prefix(name)).map(str::trim);
            let number = |name| field(name)?.parse::<u64>().ok();
            let flags = u64::from_str_radix(field("map_flags:")?.trim_start_matches("0x"), 16).ok()?;
            let is_preallocated = flags & 1 == 0;
            let size = (number("map_id:")?, number("value_size:")? * number("max_entries:")?);
            (PER_CPU_TYPES.contains(&number("map_type:")?) && is_preallocated).then_some(size)
        });
        maps.collect::<std::collections::BTreeMap<_, _>>().values().sum()
    }

    /// A figure of `/proc/PID/status`, such as `VmRSS`.
    pub fn kibibytes(&self, name: &str) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.0.id())).expect("a running process");
        let line = status.lines().find_map(|line| line.strip_prefix(name));
        line.and_then(|line| line.split_whitespace().nth(1)?.parse().ok()).expect("a size")
    }
}

/// Runs `work` on a thread in the network namespace of `file`.
pub fn enter<T: Send>(file: &Path, work: impl FnOnce() -> T + Send) -> T {
    let inside = || {
        setns(File::open(file).expect("the namespace"), CloneFlags::CLONE_NEWNET).expect("setns");
        work()
    };
    std::thread::scope(|scope| scope.spawn(inside).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

impl Namespace {
    pub fn file(&self) -> String {
        format!("/run/netns/{}", self.name)
    }

    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("nsenter");
        command.arg(format!("--net={}", self.file())).arg(program);
        command
    }

    /// Runs a command line whose words have no spaces.
    pub fn run(&self, line: &str) -> Outcome {
        let mut words = line.split_whitespace();
        Outcome::of(self.command(words.next().expect("a program")).args(words))
    }

    #[track_caller]
    pub fn ip(&self, arguments: &str) -> String {
        self.run(&format!("ip {arguments}")).stdout()
    }

    /// Starts a command that `Self::command` has prepared, with its output in the lab's file `log`.
    pub fn spawn(&self, command: &mut Command, log: &str) -> Process {
        let open = || OpenOptions::new().create(true).append(true).open(self.lab.path(log)).expect("a log");
        let child = command.stdin(Stdio::null()).stdout(open()).stderr(open()).process_group(0).spawn();
        let process = Process(child.unwrap_or_else(|error| panic!("{command:?}: {error}")));
        self.lab.record("processes", &process.0.id().to_string());
        process
    }

    /// Runs `work` on a thread in this namespace. The sockets that it opens stay in there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        enter(Path::new(&self.file()), work)
    }

    pub fn sysctl(&self, name: &str, value: &str) {
        self.enter(|| fs::write(format!("/proc/sys/{name}"), value))
            .unwrap_or_else(|error| panic!("{name}: {error}"));
    }

    pub fn add_addresses(&self, interface: &str, addresses: &[impl AsRef<str>]) {
        for address in addresses.iter().map(AsRef::as_ref) {
            self.ip(&format!(
                "address add {address} dev {interface} {}",
                if address.contains(':') { "nodad" } else { "" }
            ));
        }
    }

    /// Joins two namespaces by a veth pair, and brings it up.
    pub fn wire(&self, interface: &str, other: &Self, other_interface: &str) {
        self.ip(&format!(
            "link add {interface} up type veth peer name {other_interface} netns {}",
            other.name
        ));
        other.ip(&format!("link set {other_interface} up"));
    }

    /// The name of the router's end of the veth that `plug` makes.
    pub fn router_port(&self) -> String {
        format!("to-{}", self.name.rsplit('-').next().unwrap_or_default())
    }

    /// The name that was given to `Lab::namespace`.
    pub(crate) fn short_name(&self) -> &str {
        self.name.splitn(3, '-').last().unwrap_or_default()
    }

    /// Makes `interface`, with these addresses, and plugs it into a router's bridge `rack`.
    pub fn plug(&self, interface: &str, router: &Self, addresses: &[&str]) {
        let socket = self.router_port();
        self.wire(interface, router, &socket);
        router.ip(&format!("link set {socket} master rack"));
        self.add_addresses(interface, addresses);
    }
}
