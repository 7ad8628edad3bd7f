//! `southd routes` prints the effective routes of a host's networks, or of a gateway's tenants.

use std::io::{self, Write};
use std::path::Path;

use southd_daemon::Output;
use southd_protocol::text::{OneLine, quoted};
use southd_protocol::{Id, ResourceRef};

use super::table::table;
use crate::control::messages::Question;
use crate::control::reports::routing::RouteReport;
use crate::{Error, control};

/// Whether `name` is its `resourceId` or its `resourceRef`.
pub(super) fn is_named(reference: &ResourceRef, name: &str) -> bool {
    name.parse::<Id>().is_ok_and(|id| id == reference.id) || name.parse().as_ref() == Ok(reference)
}

pub async fn show(run_dir: &Path, name: Option<&str>, output: Output) -> Result<(), Error> {
    let mut reports: Vec<RouteReport> = control::ask(run_dir, Question::Routes).await?;
    if let Some(name) = name {
        reports.retain(|it| is_named(&it.resource_ref, name));
        if reports.is_empty() {
            return Err(Error::Incomplete(format!(
                "this node has no routes for {}; `southd routes` lists all",
                quoted(name)
            )));
        }
    }
    Ok(output.print(&reports, |out| print(out, &reports))?)
}

fn print(out: &mut impl Write, reports: &[RouteReport]) -> io::Result<()> {
    let text = |cell: &Option<String>| OneLine(cell.as_deref().unwrap_or("-")).to_string();
    for report in reports {
        writeln!(out, "{}", report.resource_ref)?;
        let rows = report.routes.iter().map(|route| {
            let standby = if route.is_active { "" } else { "standby" };
            [
                route.prefix.to_string(),
                route.origin.to_string(),
                text(&route.from),
                text(&route.connection),
                text(&route.next_hop),
                route.metric.to_string(),
                standby.into(),
            ]
        });
        table(out, ["PREFIX", "ORIGIN", "FROM", "CONNECTION", "NEXT HOP", "METRIC", ""], rows)?;
        writeln!(out)?;
    }
    Ok(())
}
