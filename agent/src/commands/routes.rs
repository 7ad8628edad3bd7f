//! `southd routes`.

use std::io::{self, Write};
use std::path::Path;

use serde::{Deserialize, Serialize};
use southd_protocol::text::{OneLine, quoted};
use southd_protocol::{Id, ResourceRef};

use super::table::table;
use crate::Error;
use crate::control::{self, Question};
use crate::plan::effective::EffectiveRoute;

/// `routes --json` prints a list of these.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RouteReport {
    pub resource_ref: ResourceRef,
    pub routes: Vec<EffectiveRoute>,
}

pub async fn show(run_dir: &Path, name: Option<&str>, json: bool) -> Result<(), Error> {
    let mut reports: Vec<RouteReport> = control::ask(run_dir, Question::Routes).await?;
    if let Some(name) = name {
        let (id, reference) = (name.parse::<Id>().ok(), name.parse::<ResourceRef>().ok());
        reports.retain(|it| {
            id.as_ref() == Some(&it.resource_ref.id) || reference.as_ref() == Some(&it.resource_ref)
        });
        if reports.is_empty() {
            return Err(Error::Incomplete(format!(
                "this node has no routes for {}; `southd routes` lists all",
                quoted(name)
            )));
        }
    }
    let mut out = io::BufWriter::new(io::stdout().lock());
    if json {
        writeln!(out, "{}", serde_json::to_string_pretty(&reports).map_err(io::Error::from)?)?;
        return Ok(out.flush()?);
    }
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
        table(&mut out, ["PREFIX", "ORIGIN", "FROM", "CONNECTION", "NEXT HOP", "METRIC", ""], rows)?;
        writeln!(out)?;
    }
    Ok(out.flush()?)
}
