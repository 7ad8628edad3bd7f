//! A running `southd-controller`, and the commands and requests that an operator sends it.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Mutex;

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::{Api, Etcd, FakeAgent, Namespace, Outcome, Process, Status, TIMEOUT, binary};

/// One controller. All controllers of a lab share a certificate authority, an operator's certificate and a directory of
/// backups. Each listens on ports of its own.
pub struct Controller {
    pub namespace: Namespace,
    address: String,
    number: u16,
    /// The flags that say where its store is.
    store: Vec<String>,
    process: Mutex<Option<Process>>,
}

impl Controller {
    /// Starts a controller that agents reach at `address`. Its API is on the namespace's loopback.
    pub fn new(namespace: &Namespace, address: &str) -> Self {
        let controller = Self::stopped(namespace, address, 0, None);
        controller.start(&[]);
        controller
    }

    /// Starts several controllers that share one etcd cluster.
    pub fn fleet<const COUNT: usize>(namespace: &Namespace, address: &str, etcd: &Etcd) -> [Self; COUNT] {
        std::array::from_fn(|number| {
            let controller = Self::stopped(namespace, address, number as u16, Some(etcd));
            controller.start(&[]);
            controller
        })
    }

    /// Prepares a controller without starting it. `number` chooses its ports.
    pub fn stopped(namespace: &Namespace, address: &str, number: u16, etcd: Option<&Etcd>) -> Self {
        let store = match etcd {
            Some(etcd) => ["--etcd".into()].into_iter().chain(etcd.urls()).collect(),
            None => vec!["--state-dir".into(), namespace.lab.path("store").display().to_string()],
        };
        let (namespace, address) = (namespace.clone(), address.to_owned());
        let controller =
            Self { namespace, address: address.clone(), number, store, process: Mutex::default() };
        if !controller.pki().exists() {
            let mut init = controller.command("pki");
            Outcome::of(init.args(["init", "--name", &address, "--dir"]).arg(controller.pki())).stdout();
            controller.issue("operator", "--operator", "lab");
        }
        controller
    }

    /// Makes the controller use only the etcd member at `url`.
    pub fn on(self, url: &str) -> Self {
        Self { store: vec!["--etcd".into(), url.into()], ..self }
    }

    fn api_address(&self) -> String {
        format!("127.0.0.1:{}", 8443 + self.number)
    }

    /// A new API client, with the operator's certificate.
    pub fn api(&self) -> Api {
        let address = self.api_address().parse().expect("an address");
        Api::new(&self.namespace, address, self.namespace.lab.path("operator"))
    }

    /// Connects a fake agent that claims to be `node`, and has the certificate of the node `owner`.
    pub fn fake_agent(&self, owner: &str, node: &str) -> FakeAgent {
        let tls_dir = self.issue(&format!("fake{}", owner.replace('/', "-")), "--node", owner);
        let address = self.channel().parse().expect("an address");
        self.namespace.enter(|| FakeAgent::connect(address, &tls_dir, node)).expect("a channel")
    }

    /// All that the controller has logged.
    pub fn log(&self) -> String {
        std::fs::read_to_string(self.namespace.lab.path(self.log_name())).expect("a log")
    }

    fn log_name(&self) -> String {
        format!("controller{}.log", if self.number == 0 { String::new() } else { self.number.to_string() })
    }

    /// The directory of the certificate authority.
    pub fn pki(&self) -> PathBuf {
        self.namespace.lab.path("pki")
    }

    /// The address and port to which agents connect.
    pub fn channel(&self) -> String {
        format!("{}:{}", self.address, 7640 + 10 * self.number)
    }

    /// Prepares the command `southd-controller NAME`, with the operator's certificate.
    pub fn command(&self, name: &str) -> Command {
        let mut command = self.namespace.command(binary("southd-controller"));
        command.arg(name).env("SOUTHD_TLS_DIR", self.namespace.lab.path("operator"));
        command.env("SOUTHD_API", format!("https://{}", self.api_address()));
        command
    }

    /// Issues a certificate into the lab's directory `name`. `role` is `--node` or `--operator`.
    pub fn issue(&self, name: &str, role: &str, whom: &str) -> PathBuf {
        let out = self.namespace.lab.path(name);
        Outcome::of(
            self.command("pki").args(["issue", role, whom, "--dir"]).arg(self.pki()).arg("--out").arg(&out),
        )
        .stdout();
        out
    }

    /// The command that `start` runs.
    pub fn run(&self) -> Command {
        let mut run = self.command("run");
        run.args(["--listen", &self.channel(), "--api", &self.api_address(), "--tls-dir"]).arg(self.pki());
        run.args(&self.store).arg("--backup-dir").arg(self.namespace.lab.path("backups"));
        run
    }

    pub fn start(&self, flags: &[&str]) {
        let process = self.namespace.spawn(self.run().args(flags), &self.log_name());
        *self.process.lock().expect("the process") = Some(process);
        crate::eventually("the controller answers", || {
            self.api().try_send("GET", "/discovery", &[], "").is_ok()
        });
    }

    /// Puts the embedded store of a stopped controller on a small file system of its own.
    pub fn use_small_disk(&self) {
        let [store, before] = ["store", "store-before"].map(|name| self.namespace.lab.path(name));
        std::fs::rename(&store, &before).and(std::fs::create_dir(&store)).expect("the store");
        Outcome::of(Command::new("mount").args(["-t", "tmpfs", "-o", "size=8m", "disk"]).arg(&store))
            .stdout();
        Outcome::of(Command::new("cp").arg("-a").arg(before.join(".")).arg(&store)).stdout();
    }

    /// Fills the file system of `use_small_disk`.
    pub fn fill_disk(&self) {
        let written = std::fs::write(self.namespace.lab.path("store/filler"), vec![1; 8 << 20]);
        assert_eq!(written.map_err(|error| error.kind()), Err(std::io::ErrorKind::StorageFull));
    }

    pub fn free_disk(&self) {
        std::fs::remove_file(self.namespace.lab.path("store/filler")).expect("a full disk");
    }

    pub fn with_process<T>(&self, look: impl FnOnce(&Process) -> T) -> T {
        look(self.process.lock().expect("the process").as_ref().expect("a running controller"))
    }

    pub fn signal(&self, signal: Signal) {
        self.with_process(|process| process.signal(signal));
    }

    pub fn stop(&self, signal: Signal) {
        let ended_well =
            self.process.lock().expect("the process").take().expect("a running controller").stop(signal);
        assert!(ended_well || signal == Signal::SIGKILL, "the controller did not stop cleanly");
    }

    pub fn apply(&self, path: &Path) -> Outcome {
        Outcome::of(self.command("apply").arg(path))
    }

    pub fn status(&self) -> Status {
        Status::parse(&Outcome::of(self.command("status").arg("--json")).stdout())
    }

    /// Waits until these resources are `Success`, and no other is still in progress.
    #[track_caller]
    pub fn settle(&self, names: &[&str]) {
        crate::eventually(&format!("{names:?} are Success"), || {
            let status = self.status();
            names.iter().all(|name| status.state(name).starts_with("Success"))
        });
        Outcome::of(self.command("status").args(["--wait", &TIMEOUT.as_secs().to_string()])).stdout();
    }

    /// Sends a request by curl, with the certificate in the lab's directory `identity`. Gives the HTTP status, which is
    /// 0 if there was no answer, and the body.
    pub fn curl(&self, identity: &str, path: &str, arguments: &[&str]) -> (u16, Value) {
        let (mut curl, tls) = (self.namespace.command("curl"), self.namespace.lab.path(identity));
        for (flag, file) in [("--cacert", "ca.pem"), ("--cert", "cert.pem"), ("--key", "key.pem")] {
            curl.arg(flag).arg(tls.join(file));
        }
        curl.args(["--silent", "--noproxy", "*", "--max-time", "30", "--write-out", "\n%{http_code}"])
            .args(arguments);
        let out = Outcome::of(curl.arg(format!("https://{}{path}", self.api_address()))).out;
        let (body, status) = out.rsplit_once('\n').expect("curl's status line");
        (status.parse().expect("a status"), serde_json::from_str(body).unwrap_or_default())
    }

    #[track_caller]
    pub fn get(&self, reference: &str) -> Value {
        let (status, body) = self.curl("operator", &format!("/networking/v1{reference}"), &[]);
        assert_eq!(status, 200, "{body}");
        body
    }

    pub fn put(&self, reference: &str, resource: &Value) -> (u16, Value) {
        self.curl(
            "operator",
            &format!("/networking/v2{reference}"),
            &["-X", "PUT", "--data-binary", &resource.to_string()],
        )
    }

    pub fn delete(&self, reference: &str) -> (u16, Value) {
        self.curl("operator", &format!("/networking/v3{reference}"), &["-X", "DELETE"])
    }
}
