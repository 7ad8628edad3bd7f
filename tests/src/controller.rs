//! A running `southd-controller`, and an operator who uses it.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Mutex;

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::{Namespace, Outcome, PATIENCE, Process, Status, binary};

pub struct Controller {
    pub namespace: Namespace,
    address: String,
    process: Mutex<Option<Process>>,
}

impl Controller {
    /// Starts one that agents reach at `address`. Its API is on the namespace's loopback.
    pub fn new(namespace: &Namespace, address: &str) -> Self {
        let controller =
            Self { namespace: namespace.clone(), address: address.into(), process: Mutex::default() };
        Outcome::of(
            controller.command("pki").args(["init", "--name", address, "--dir"]).arg(controller.pki()),
        )
        .stdout();
        controller.issue("operator", "--operator", "lab");
        controller.start(&[]);
        controller
    }

    pub fn pki(&self) -> PathBuf {
        self.namespace.lab.path("pki")
    }

    pub fn channel(&self) -> String {
        format!("{}:7640", self.address)
    }

    /// `southd-controller` with a command, as the operator.
    pub fn command(&self, name: &str) -> Command {
        let mut command = self.namespace.command(binary("southd-controller"));
        command.arg(name).env("SOUTHD_TLS_DIR", self.namespace.lab.path("operator")).env_remove("SOUTHD_API");
        command
    }

    /// Makes the TLS directory `name` in the lab. `role` is `--node` or `--operator`.
    pub fn issue(&self, name: &str, role: &str, whom: &str) -> PathBuf {
        let out = self.namespace.lab.path(name);
        Outcome::of(
            self.command("pki").args(["issue", role, whom, "--dir"]).arg(self.pki()).arg("--out").arg(&out),
        )
        .stdout();
        out
    }

    pub fn start(&self, flags: &[&str]) {
        let mut run = self.command("run");
        run.args(["--listen", &self.channel(), "--tls-dir"]).arg(self.pki());
        run.arg("--state-dir").arg(self.namespace.lab.path("store")).args(flags);
        *self.process.lock().expect("the process") = Some(self.namespace.spawn(&mut run, "controller.log"));
        crate::eventually("the controller answers", || Outcome::of(&mut self.command("status")).succeeded());
    }

    pub fn signal(&self, signal: Signal) {
        self.process.lock().expect("the process").as_ref().expect("a running controller").signal(signal);
    }

    pub fn stop(&self, signal: Signal) {
        self.process.lock().expect("the process").take().expect("a running controller").stop(signal);
    }

    pub fn apply(&self, path: &Path) -> Outcome {
        Outcome::of(self.command("apply").arg(path))
    }

    pub fn status(&self) -> Status {
        Status::parse(&Outcome::of(self.command("status").arg("--json")).stdout())
    }

    /// Waits until these resources are `Success`, and no other is on its way.
    #[track_caller]
    pub fn settle(&self, names: &[&str]) {
        crate::eventually(&format!("{names:?} are Success"), || {
            let status = self.status();
            names.iter().all(|name| status.state(name) == "Success")
        });
        Outcome::of(self.command("status").args(["--wait", &PATIENCE.as_secs().to_string()])).stdout();
    }

    /// A request by curl, with the lab's TLS directory `identity`. The status is 0 if there was no answer.
    pub fn curl(&self, identity: &str, path: &str, arguments: &[&str]) -> (u16, Value) {
        let (mut curl, tls) = (self.namespace.command("curl"), self.namespace.lab.path(identity));
        for (flag, file) in [("--cacert", "ca.pem"), ("--cert", "cert.pem"), ("--key", "key.pem")] {
            curl.arg(flag).arg(tls.join(file));
        }
        curl.args(["--silent", "--noproxy", "*", "--max-time", "30", "--write-out", "\n%{http_code}"])
            .args(arguments);
        let out = Outcome::of(curl.arg(format!("https://127.0.0.1:8443{path}"))).out;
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
