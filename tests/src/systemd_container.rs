//! A container that boots a real systemd in one of the lab's namespaces, for tests of the Debian packages.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::{Namespace, Outcome, eventually, source};

/// A booted container.
pub struct SystemdContainer {
    /// The directory that is `/mnt` in the container.
    pub shared: PathBuf,
    /// The process ID of its systemd, as seen from outside.
    init: String,
}

impl SystemdContainer {
    pub fn boot(namespace: &Namespace) -> Self {
        let (lab, name) = (&namespace.lab, namespace.short_name());
        let shared = lab.path(format!("machine-{name}"));
        let mut boot = namespace.command("unshare");
        boot.arg("--mount").arg(source("tests/boot.sh")).arg(&shared).arg(namespace.file()).arg(source(""));
        let outer = namespace.spawn(&mut boot, &format!("machine-{name}.log")).id();
        let children =
            || fs::read_to_string(format!("/proc/{outer}/task/{outer}/children")).unwrap_or_default();
        let is_init =
            |id: &&str| fs::read_to_string(format!("/proc/{id}/comm")).is_ok_and(|name| name == "systemd\n");
        let mut init = None;
        eventually("systemd starts", || {
            init = children().split_whitespace().find(is_init).map(str::to_owned);
            init.is_some()
        });
        let machine = Self { shared, init: init.expect("it has been found") };
        lab.record("processes", &machine.init);
        eventually("systemd is up", || machine.run("systemctl is-active systemd-journald").succeeded());
        machine
    }

    /// Runs a shell script in the container. The script ends at its first failure.
    pub fn run(&self, script: &str) -> Outcome {
        let mut shell = Command::new("nsenter");
        shell.args(["--all", "--target", &self.init, "/bin/sh", "-ec", script]);
        Outcome::of(shell.env_clear().env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin"))
    }

    /// Runs a script that must succeed, and gives its output. A failure shows the end of the journal.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        let mut outcome = self.run(script);
        if !outcome.succeeded() {
            outcome.err += &self.run("journalctl --lines 20 --output cat").out;
        }
        outcome.stdout()
    }

    /// Copies a file into the container, and gives its path there.
    pub fn receive(&self, file: &Path) -> String {
        let name = file.file_name().expect("a file");
        Outcome::of(Command::new("cp").args(["-R", "--link", "--force"]).arg(file).arg(&self.shared))
            .stdout();
        format!("/mnt/{}", name.display())
    }
}
