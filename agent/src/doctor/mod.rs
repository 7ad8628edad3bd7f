//! Checks of the machine and its surroundings, each with a remedy. They need no agent, and use one that runs.

mod agent;
mod controller;
mod machine;
mod probes;
pub mod report;
mod underlay;

use self::report::{Chart, Finding};
use crate::config::{DirectoryFlags, Origin};
use crate::control;
use crate::control::messages::Question;
use crate::control::reports::underlay::Surroundings;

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
