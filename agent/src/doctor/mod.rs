//! Checks of the machine and its surroundings, each with a remedy. They need no agent, and use one that runs.

mod agent;
mod controller;
mod machine;
mod probes;
mod underlay;

use serde::Serialize;

pub use self::machine::kernel_release;
use crate::config::{DirectoryFlags, Origin};
use crate::control::{self, Question};
use crate::diagnosis::summary::Surroundings;

#[derive(Clone, Copy, PartialEq, Serialize, strum::Display)]
pub enum Grade {
    Ok,
    Warning,
    Failure,
}

#[derive(Serialize)]
pub struct Finding {
    pub check: &'static str,
    pub status: Grade,
    pub message: String,
    pub remedy: Option<String>,
}

/// The findings so far, and the check that the next belongs to.
#[derive(Default)]
struct Chart {
    findings: Vec<Finding>,
    check: &'static str,
}

impl Chart {
    fn of(&mut self, check: &'static str) -> &mut Self {
        self.check = check;
        self
    }

    fn ok(&mut self, message: impl Into<String>) {
        self.findings.push(Finding {
            check: self.check,
            status: Grade::Ok,
            message: message.into(),
            remedy: None,
        });
    }

    fn note(&mut self, status: Grade, message: impl Into<String>, remedy: impl Into<String>) {
        self.findings.push(Finding {
            check: self.check,
            status,
            message: message.into(),
            remedy: Some(remedy.into()),
        });
    }

    fn warn(&mut self, message: impl Into<String>, remedy: impl Into<String>) {
        self.note(Grade::Warning, message, remedy);
    }

    fn fail(&mut self, message: impl Into<String>, remedy: impl Into<String>) {
        self.note(Grade::Failure, message, remedy);
    }

    /// Says that all is well, unless this check has found otherwise.
    fn otherwise(&mut self, message: impl Into<String>) {
        if !self.findings.iter().any(|finding| finding.check == self.check) {
            self.ok(message);
        }
    }
}

pub async fn examine(flags: &DirectoryFlags) -> Vec<Finding> {
    let mut chart = Chart::default();
    if !nix::unistd::geteuid().is_root() {
        chart.of("privileges").fail("only root can examine the kernel and ask the agent", "run it with sudo");
        return chart.findings;
    }
    let directories = match flags.resolve() {
        Ok(directories) => directories,
        Err(error) => {
            chart
                .of("settings")
                .fail(error.to_string(), "correct that file; `man southd-run` lists its keys");
            return chart.findings;
        }
    };
    let flaw = flags.flaw();
    if let Some(error) = &flaw {
        chart.of("settings").fail(error.to_string(), "correct that before the agent's next start");
    }
    let running = control::ask::<Surroundings>(&directories.run, Question::Surroundings).await;
    let surroundings = match running {
        Ok(surroundings) => Ok((surroundings, true)),
        Err(error) => {
            chart.of("agent").fail(
                error.to_string(),
                "`systemctl start southd`; `journalctl -u southd` says why it stopped",
            );
            flags.settings().map(|it| (Surroundings::of(&it), false))
        }
    };
    let node = surroundings.as_ref().ok().map(|(it, _)| &it.node);
    machine::examine(&mut chart, &directories.bpf, node, matches!(surroundings, Ok((_, true)))).await;
    let (surroundings, is_running) = match surroundings {
        Ok(found) => found,
        Err(_) if flaw.is_some() => return chart.findings,
        Err(error) => {
            chart.of("settings").fail(error.to_string(), "set that in /etc/southd/southd.toml");
            return chart.findings;
        }
    };
    if let Err(error) = underlay::examine(&mut chart, &surroundings).await {
        chart.warn(format!("the check could not be made: {error}"), "run it as root, outside any sandbox");
    }
    if let Origin::Controller { addresses, tls_dir } = &surroundings.origin {
        controller::examine(&mut chart, &surroundings.node, addresses, tls_dir).await;
    }
    if is_running {
        agent::examine(&mut chart, &directories.run).await;
    }
    chart.findings
}
