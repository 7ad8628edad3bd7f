//! A machine that runs the agent: a host, a MUX or a gateway.

use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Mutex;

use nix::sys::signal::Signal;

use crate::{Controller, Lab, Namespace, Outcome, Process, Status, TIMEOUT, binary};

/// A node's namespace, and the agent in it.
pub struct Host {
    namespace: Namespace,
    kind: &'static str,
    id: String,
    program: Mutex<PathBuf>,
    has_vici: bool,
    /// The agent's further flags, such as where its goal comes from.
    flags: Mutex<Vec<String>>,
    /// The flags that it keeps, wherever its goal comes from.
    lasting_flags: Mutex<Vec<String>>,
    agent: Mutex<Option<Process>>,
}

impl Deref for Host {
    type Target = Namespace;

    fn deref(&self) -> &Namespace {
        &self.namespace
    }
}

impl Host {
    /// Makes the machine of the server `id`. Its interface `uplink` is still to be plugged in.
    pub fn new(lab: &Lab, name: &str, id: &str) -> Self {
        Self {
            namespace: lab.namespace(name),
            kind: "servers",
            id: id.into(),
            program: binary("southd").into(),
            has_vici: true,
            flags: Mutex::default(),
            lasting_flags: Mutex::default(),
            agent: Mutex::default(),
        }
    }

    /// Makes the machine of a MUX.
    pub fn mux(lab: &Lab, name: &str, id: &str) -> Self {
        Self { kind: "loadBalancerMuxes", ..Self::new(lab, name, id) }
    }

    /// Makes the machine of a gateway. If it is given an interface `external`, that leads to the remote sites.
    pub fn gateway(lab: &Lab, id: &str) -> Self {
        Self { kind: "gateways", ..Self::new(lab, id, id) }
    }

    /// Makes the node run another build of the agent.
    pub fn running(self, southd: &Path) -> Self {
        let has_vici = Outcome::of(Command::new(southd).args(["run", "--help"])).out.contains("--vici");
        Self { program: southd.to_owned().into(), has_vici, ..self }
    }

    /// Chooses another build of the agent for the next start.
    pub fn install(&self, southd: &Path) {
        *self.program.lock().expect("the program") = southd.into();
    }

    /// The node's `resourceRef`.
    pub fn node(&self) -> String {
        format!("/{}/{}", self.kind, self.id)
    }

    /// The agent's `state`, `run`, `bpf` or `audit` directory.
    pub fn directory(&self, kind: &str) -> PathBuf {
        // A BPF file system allows no dot in a name.
        self.lab.path(kind).join(self.id.replace('.', "-"))
    }

    /// Prepares a command of `southd`, with the flags that name this node's directories.
    pub fn southd(&self, command: &str) -> Command {
        let mut southd = self.command(&*self.program.lock().expect("the program"));
        southd.arg(command).args(["--config", "/dev/null"]);
        for kind in ["state", "run", "bpf"] {
            southd.arg(format!("--{kind}-dir")).arg(self.directory(kind));
        }
        // Without this flag the agent would use the machine's own strongSwan. A build that lacks the flag uses none.
        if self.has_vici {
            southd.arg("--vici").arg(self.vici());
        }
        southd
    }

    pub fn follow_files(&self, goal: &Path) {
        self.start_with(&["--goal", &goal.to_string_lossy()]);
    }

    pub fn follow(&self, controller: &Controller) {
        self.follow_any(std::slice::from_ref(controller));
    }

    pub fn follow_any(&self, controllers: &[Controller]) {
        let tls_dir = controllers[0].issue(&format!("tls-{}", self.id), "--node", &self.node());
        let addresses: Vec<_> = controllers.iter().map(Controller::channel).collect();
        self.start_with(&["--controller", &addresses.join(","), "--tls-dir", &tls_dir.to_string_lossy()]);
    }

    /// Adds flags for every later start.
    pub fn add_flags(&self, flags: &[&str]) {
        self.lasting_flags.lock().expect("the flags").extend(flags.iter().map(ToString::to_string));
    }

    pub fn start_with(&self, flags: &[&str]) {
        *self.flags.lock().expect("the flags") = flags.iter().map(ToString::to_string).collect();
        self.start();
    }

    /// Starts the agent as it was last started.
    pub fn start(&self) {
        let mut run = self.southd("run");
        run.args(["--node", &self.node(), "--uplink", "uplink"])
            .args(&*self.lasting_flags.lock().expect("the flags"))
            .args(&*self.flags.lock().expect("the flags"));
        if self.kind == "gateways" && self.run("ip link show external").succeeded() {
            run.args(["--external", "external"]);
        }
        let before =
            self.agent.lock().expect("the agent").replace(self.spawn(&mut run, &format!("{}.log", self.id)));
        assert!(before.is_none(), "the agent is already running");
    }

    /// Starts the agent again, with more flags.
    pub fn restart_with(&self, flags: &[&str]) {
        self.stop(Signal::SIGTERM);
        self.flags.lock().expect("the flags").extend(flags.iter().map(ToString::to_string));
        self.start();
        self.settle();
    }

    /// Starts the agent again with another size of flow table, or with the usual one.
    pub fn resize_flows(&self, size: Option<u32>) {
        self.flags.lock().expect("the flags").retain(|flag| !flag.starts_with("--max-flows="));
        self.restart_with(&Vec::from_iter(size.map(|size| format!("--max-flows={size}")).as_deref()));
    }

    pub fn stop(&self, signal: Signal) {
        let ended_well = self.agent.lock().expect("the agent").take().expect("a running agent").stop(signal);
        assert!(ended_well || signal == Signal::SIGKILL, "the agent did not stop cleanly");
    }

    pub fn with_agent<T>(&self, look: impl FnOnce(&Process) -> T) -> T {
        look(self.agent.lock().expect("the agent").as_ref().expect("a running agent"))
    }

    pub fn attach(&self, nic: &str, interface: &str) {
        Outcome::of(self.southd("attach").args([nic, interface])).stdout();
    }

    /// Waits until the goal is in force.
    #[track_caller]
    pub fn settle(&self) -> Status {
        // The first goal waits for the verifier, which takes most of a minute in the guest on a busy machine.
        let seconds = (6 * TIMEOUT).as_secs().to_string();
        Status::parse(&Outcome::of(self.southd("status").args(["--json", "--wait", &seconds])).stdout())
    }

    /// The agent's status now. It is empty while no agent answers.
    pub fn status(&self) -> Status {
        let outcome = Outcome::of(self.southd("status").arg("--json"));
        if outcome.succeeded() { Status::parse(&outcome.out) } else { Status::default() }
    }
}
