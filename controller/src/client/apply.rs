//! `southd-controller apply`.

use std::collections::{HashMap, HashSet};
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use axum::http::Method;
use serde_json::Value;
use southd_channel::Output;
use southd_protocol::status::{Report, Status};
use southd_protocol::text::{OneLine, counted};
use southd_protocol::{Document, read};

use super::Client;
use crate::Error;
use crate::api::{self, Applied, Reason};

const VALUE_CHARACTERS: usize = 100;

#[derive(clap::Args)]
#[group(skip)]
pub struct Apply {
    /// Goal files, or directories of *.json
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Check everything and show what would change, but change nothing
    #[arg(long)]
    dry_run: bool,
    /// Also delete every resource that the files lack
    #[arg(long)]
    prune: bool,
    /// Wait until the nodes have it and none of these resources is Failure; exit with 1 if the time runs out
    #[arg(long, value_name = "SECONDS", value_parser = southd_channel::seconds, conflicts_with = "dry_run")]
    wait: Option<Duration>,
}

fn nothing() -> Error {
    Error::Refused("nothing was applied".into())
}

fn brief(value: &Value) -> String {
    let text = if value.is_null() { "(absent)".into() } else { OneLine(&value.to_string()).to_string() };
    match text.char_indices().nth(VALUE_CHARACTERS) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text,
    }
}

impl Apply {
    pub async fn run(&self, client: &Client, output: Output) -> Result<(), Error> {
        let reading = read::paths(&self.paths);
        let problems =
            reading.problems.iter().chain(reading.entries.iter().flat_map(|entry| entry.problems()));
        for problem in problems {
            eprintln!("{}: {problem}", if problem.is_error() { "error" } else { "warning" });
        }
        let documents = reading.into_documents().map_err(|_| nothing())?;
        let body = format!(
            "[{}]",
            documents.iter().map(|document| document.json.text()).collect::<Vec<_>>().join(",")
        );
        // A controller from before these flags would ignore a query, but knows no such path.
        let path = match self.dry_run || self.prune {
            true => format!("{}?dryRun={}&prune={}", api::RECONCILE, self.dry_run, self.prune),
            false => api::APPLY.into(),
        };
        match client.call(Method::POST, &path, body).await? {
            Ok((_, applied)) => output.print(&applied, |out| self.show(out, &applied, documents.len()))?,
            Err(reason) if reason.details.is_empty() => return Err(client.refused(&reason)),
            Err(reason) => return Err(blame(&reason, &documents)),
        }
        match self.wait {
            Some(wait) => await_force(client, wait, &documents, output).await,
            None => Ok(()),
        }
    }

    fn show(&self, out: &mut impl Write, applied: &Applied, given: usize) -> io::Result<()> {
        applied.created.iter().try_for_each(|reference| writeln!(out, "+ {reference}"))?;
        for reference in &applied.updated {
            writeln!(out, "~ {reference}")?;
            for it in applied.differences.get(reference).into_iter().flatten() {
                writeln!(
                    out,
                    "    {}: {} -> {}",
                    OneLine(&it.property),
                    brief(&it.before),
                    brief(&it.after)
                )?;
            }
        }
        applied.deleted.iter().try_for_each(|reference| writeln!(out, "- {reference}"))?;
        let (created, updated) = (applied.created.len(), applied.updated.len());
        let unchanged = given.saturating_sub(created + updated);
        write!(
            out,
            "{}: {created} created, {updated} updated, {unchanged} unchanged",
            counted(given, "resource")
        )?;
        if self.prune {
            write!(out, ", {} deleted", applied.deleted.len())?;
        }
        match self.dry_run {
            true => writeln!(out, "; a dry run, so nothing was changed"),
            false => writeln!(out, "; revision {}", applied.revision),
        }
    }
}

/// Prints each error with the file that it is in.
fn blame(reason: &Reason, documents: &[Arc<Document>]) -> Error {
    let files: HashMap<_, _> = documents.iter().map(|found| (found.reference.path(), &found.file)).collect();
    for detail in &reason.details {
        let file = detail.target.as_ref().and_then(|target| files.get(target)?.as_deref());
        let file = file.map(|file| format!("{}: ", OneLine(file))).unwrap_or_default();
        eprintln!("error: {file}{}", OneLine(&detail.message));
    }
    nothing()
}

/// Another resource's failure is not this change's, but any node that is behind may be behind on it.
async fn await_force(
    client: &Client,
    wait: Duration,
    documents: &[Arc<Document>],
    output: Output,
) -> Result<(), Error> {
    let given: HashSet<_> = documents.iter().map(|document| &document.reference).collect();
    let unsettled = |mut report: Report| {
        report.resources.retain(|it| match it.properties.configuration_state.status {
            Status::Failure => given.contains(&it.resource_ref),
            status => status == Status::InProgress,
        });
        report
    };
    let report = southd_channel::await_settled(wait, async || {
        client.report().await.map(|it| it.map(|it| unsettled(it.report)))
    });
    match report.await? {
        report if report.is_settled() => Ok(()),
        report => {
            // Standard output has had its one JSON document.
            if output.json { write!(io::stderr(), "{report}") } else { write!(io::stdout(), "{report}") }?;
            Err(southd_channel::Error::Unsettled(wait).into())
        }
    }
}
