//! `southd flows` lists or clears the entries of the connection tracking tables.

use std::io::Write;
use std::path::Path;

use southd_daemon::Output;
use southd_protocol::text::counted;

use super::table::{cell, table};
use crate::control::messages::Question;
use crate::control::reports::flows::{Flows, Query};
use crate::{Error, control};

pub async fn show(run_dir: &Path, query: Query, may_clear_all: bool, output: Output) -> Result<(), Error> {
    if query.clear && query.is_for_all() && !may_clear_all {
        return Err(Error::Usage(
            "--clear breaks connections that need NAT; give it a filter, or --all".into(),
        ));
    }
    let found: Flows = control::ask(run_dir, Question::Flows(query)).await?;
    Ok(output.print(&found, |out| {
        let rows = found.flows.iter().map(|flow| {
            [
                cell(flow.nic.as_ref().map(|nic| &nic.id)),
                flow.direction.clone(),
                flow.protocol.clone(),
                flow.local.to_string(),
                flow.remote.to_string(),
                cell(flow.public),
                flow.state.clone(),
                format!("{} s", flow.seconds_left),
            ]
        });
        table(out, ["NIC", "DIRECTION", "PROTOCOL", "LOCAL", "REMOTE", "PUBLIC", "STATE", "EXPIRES"], rows)?;
        write!(
            out,
            "\n{}{}",
            counted(found.total as usize, "flow"),
            if found.is_cleared { " cleared" } else { "" }
        )?;
        match found.flows.len() {
            listed if (listed as u64) < found.total => {
                writeln!(out, ", of which {listed} are listed; see --limit")
            }
            _ => writeln!(out),
        }
    })?)
}
