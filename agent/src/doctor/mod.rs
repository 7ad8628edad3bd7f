//! The checks of `southd doctor`: kernel, underlay, certificates, controller and BGP. Each failure comes with a remedy.
//!
//! The checks work with no agent, and use the agent's knowledge if one is running.

mod agent;
mod controller;
mod machine;
mod probes;
pub mod report;
mod underlay;
mod wiring;

use self::report::{Checklist, Finding};
use crate::config::{DirectoryFlags, Origin};
use crate::control;
use crate::control::messages::Question;
use crate::control::reports::underlay::UnderlayInfo;

/// Runs every check that applies to this machine.
pub async fn examine(flags: &DirectoryFlags) -> Vec<Finding> {
    let mut checklist = Checklist::default();
    if !nix::unistd::geteuid().is_root() {
        checklist
            .of("privileges")
            .fail("only root can examine the kernel and ask the agent", "run it with sudo");
        return checklist.findings;
    }
    let directories = match flags.resolve() {
        Ok(directories) => directories,
        Err(error) => {
            checklist
                .of("settings")
                .fail(error.to_string(), "correct that file; `man southd-run` lists its keys");
            return checklist.findings;
        }
    };
    let config_error = flags.config_error();
    if let Some(error) = &config_error {
        checklist.of("settings").fail(error.to_string(), "correct that before the agent's next start");
    }
    let running = control::ask::<UnderlayInfo>(&directories.run, Question::UnderlayInfo).await;
    let underlay_info = match running {
        Ok(underlay_info) => Ok((underlay_info, true)),
        Err(error) => {
            checklist.of("agent").fail(
                error.to_string(),
                "`systemctl start southd`; `journalctl -u southd` says why it stopped",
            );
            flags.settings().map(|it| (UnderlayInfo::of(&it), false))
        }
    };
    let node = underlay_info.as_ref().ok().map(|(it, _)| &it.node);
    machine::examine(&mut checklist, &directories.bpf, node, matches!(underlay_info, Ok((_, true)))).await;
    let (underlay_info, is_running) = match underlay_info {
        Ok(found) => found,
        Err(_) if config_error.is_some() => return checklist.findings,
        Err(error) => {
            checklist.of("settings").fail(error.to_string(), "set that in /etc/southd/southd.toml");
            return checklist.findings;
        }
    };
    if let Err(error) = underlay::examine(&mut checklist, &underlay_info).await {
        checklist
            .warn(format!("the check could not be made: {error}"), "run it as root, outside any sandbox");
    }
    if let Origin::Controller { addresses, tls_dir } = &underlay_info.origin {
        controller::examine(&mut checklist, &underlay_info.node, addresses, tls_dir).await;
    }
    if is_running {
        agent::examine(&mut checklist, &directories.run).await;
    }
    checklist.findings
}
