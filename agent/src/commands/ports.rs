//! `southd ports` lists the ports. `southd attach` and `southd detach` set an interface's alias, which names its NIC;
//! the running agent sees the alias and programs the port.

use std::io::Write;
use std::path::Path;
use std::time::Duration;

use ipnet::IpNet;
use serde_json::json;
use southd_daemon::Output;
use southd_kernel::{Link, LinkKind, set_alias};
use southd_plan::PORT_ALIAS;
use southd_protocol::Id;
use southd_protocol::text::OneLine;

use super::table::{cell, table};
use crate::control::messages::Question;
use crate::control::reports::ports::{PortReport, PortState};
use crate::workloads::port::{alias_for, await_port};
use crate::{Error, control};

pub async fn show(run_dir: &Path, output: Output) -> Result<(), Error> {
    let ports: Vec<PortReport> = control::ask(run_dir, Question::Ports).await?;
    Ok(output.print(&ports, |out| {
        let rows = ports.iter().map(|port| {
            let addresses = port.addresses.iter().map(IpNet::to_string).reduce(|all, next| all + "," + &next);
            [
                cell(port.interface.as_deref().map(OneLine)),
                cell(port.nic.as_ref().map(|nic| &nic.id)),
                port.state.to_string(),
                cell(port.network.as_ref().map(|network| &network.id)),
                cell(port.mac.as_ref()),
                cell(addresses),
            ]
        });
        table(out, ["PORT", "NIC", "STATE", "NETWORK", "MAC", "ADDRESSES"], rows)?;
        let troubled =
            ports.iter().filter(|port| !matches!(port.state, PortState::Ready | PortState::Absent));
        for (port, reason) in troubled.flat_map(|port| port.reasons.iter().map(move |reason| (port, reason)))
        {
            writeln!(out, "{}: {}", cell(port.interface.as_deref().map(OneLine)), OneLine(reason))?;
        }
        Ok(())
    })?)
}

pub async fn attach(
    nic: &Id,
    interface: &str,
    wait: Option<Duration>,
    run_dir: &Path,
    output: Output,
) -> Result<(), Error> {
    // A slip of the finger must not block an interface that the host itself uses.
    let choose = |link: &Link, addresses: &[IpNet]| match (link.kind, addresses) {
        (LinkKind::Other, _) => Err(Error::Incomplete(format!("{interface} is not a tap or a veth"))),
        (_, [address, ..]) => Err(Error::Incomplete(format!(
            "{interface} has the host's address {address}, so it is not a port"
        ))),
        _ => Ok(alias_for(nic)),
    };
    set_alias(interface, choose).await?;
    let port = match wait {
        Some(wait) => Some(await_port(run_dir, interface, &[PortState::Down, PortState::Ready], wait).await?),
        None => prompt(run_dir, interface).await,
    };
    Ok(output.print_json(&json!({"interface": interface, "alias": alias_for(nic), "port": port}))?)
}

pub async fn detach(interface: &str, run_dir: &Path, output: Output) -> Result<(), Error> {
    let choose = |link: &Link, _: &[IpNet]| match link.alias.as_str() {
        alias if alias.is_empty() || alias.starts_with(PORT_ALIAS) => Ok(String::new()),
        alias => Err(Error::Incomplete(format!("{interface} is not a port; its alias is {alias:?}"))),
    };
    set_alias(interface, choose).await?;
    prompt(run_dir, interface).await;
    Ok(output.print_json(&json!({"interface": interface, "alias": ""}))?)
}

/// Makes a running agent notice a changed alias, by asking it for the port.
///
/// The kernel sends no event for the alias of a link that is down. The agent reads the links before it answers, so the
/// port is filtered before it comes up. If no agent runs, this returns `None`.
async fn prompt(run_dir: &Path, interface: &str) -> Option<PortReport> {
    crate::workloads::port::port(run_dir, interface).await.ok()
}
