//! `southd-controller apply`, which sends goal files to the controller as one change.

use std::collections::{HashMap, HashSet};
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use axum::http::Method;
use serde_json::Value;
use southd_daemon::Output;
use southd_protocol::status::{Report, Status};
use southd_protocol::text::{OneLine, counted};
use southd_protocol::{Document, Kind, read};

use super::rest::Client;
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
    /// Also delete every resource that the files lack. It first names the running NICs among them, and asks on a terminal
    #[arg(long)]
    prune: bool,
    /// Change nothing if --prune would delete more resources than this
    #[arg(long, value_name = "COUNT", requires = "prune")]
    max_deletes: Option<usize>,
    /// Do not ask before --prune deletes running NICs
    #[arg(long, requires = "prune")]
    yes: bool,
    /// Make an unknown property or resource type an error
    #[arg(long)]
    strict: bool,
    /// Wait until the nodes have it and none of these resources is Failure; exit with 1 if the time runs out
    #[arg(long, value_name = "SECONDS", value_parser = southd_daemon::seconds, conflicts_with = "dry_run")]
    wait: Option<Duration>,
}

fn nothing() -> Error {
    Error::Refused("nothing was applied".into())
}

fn brief(value: &Value) -> String {
    let text = if value.is_null() { "(absent)".into() } else { OneLine(&value.to_string()).to_string() };
    match text.char_indices().nth(VALUE_CHARACTERS).and_then(|(end, _)| text.get(..end)) {
        Some(beginning) => format!("{beginning}..."),
        None => text,
    }
}

/// Warns of subdirectories. They are not read, so `--prune` would delete the resources in them.
fn warn_of_subdirectories(path: &Path, given: &[PathBuf]) {
    for entry in path.read_dir().into_iter().flatten().flatten() {
        let (is_hidden, inner) = (entry.file_name().as_encoded_bytes().starts_with(b"."), entry.path());
        let is_given = || given.iter().any(|path| path.starts_with(&inner));
        if !is_hidden && inner.is_dir() && !is_given() {
            eprintln!(
                "warning: {inner:?} is a subdirectory, and is not read unless it is given as a PATH too"
            );
        }
    }
}

fn confirm() -> Result<(), Error> {
    eprint!("Delete them? [y/N] ");
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    if ["y", "yes"].contains(&answer.trim().to_lowercase().as_str()) { Ok(()) } else { Err(nothing()) }
}

async fn post(client: &Client, path: &str, documents: &[Arc<Document>]) -> Result<Applied, Error> {
    let body =
        format!("[{}]", documents.iter().map(|document| document.json.text()).collect::<Vec<_>>().join(","));
    match client.call(Method::POST, path, body).await? {
        Ok((_, applied)) => Ok(applied),
        Err(reason) if reason.details.is_empty() => Err(client.refused(&reason)),
        Err(reason) => Err(print_errors(&reason, documents)),
    }
}

impl Apply {
    pub async fn run(&self, client: &Client, output: Output) -> Result<(), Error> {
        let documents = self.read()?;
        // An older controller would ignore these parameters. So they go to a path that it does not know, and refuses.
        let path = |dry_run: bool| match dry_run || self.prune {
            true => format!("{}?dryRun={dry_run}&prune={}", api::RECONCILE, self.prune),
            false => api::APPLY.into(),
        };
        let applied = if self.prune {
            let preview = post(client, &path(true), &documents).await?;
            // The controller enforces the limit, as the goal may have grown since the preview. An older one cannot.
            let most = self.review(&preview)?.filter(|_| preview.running.is_some());
            let limit = most.map(|most| format!("&maxDeletes={most}")).unwrap_or_default();
            if self.dry_run { preview } else { post(client, &(path(false) + &limit), &documents).await? }
        } else {
            post(client, &path(self.dry_run), &documents).await?
        };
        output.print(&applied, |out| self.show(out, &applied, documents.len()))?;
        match self.wait {
            Some(wait) => await_applied(client, wait, &documents, output).await,
            None => Ok(()),
        }
    }

    fn read(&self) -> Result<Vec<Arc<Document>>, Error> {
        let (reading, mut has_errors) = (read::paths(&self.paths), false);
        for problem in
            reading.problems.iter().chain(reading.entries.iter().flat_map(|entry| entry.problems()))
        {
            let problem = if self.strict { problem.clone().strict() } else { problem.clone() };
            has_errors |= problem.is_error();
            eprintln!("{}: {problem}", if problem.is_error() { "error" } else { "warning" });
        }
        if self.prune {
            self.paths.iter().for_each(|path| warn_of_subdirectories(path, &self.paths));
        }
        reading.into_documents().ok().filter(|_| !has_errors).ok_or_else(nothing)
    }

    /// Names the running NICs that a prune would delete, and asks. It gives the most resources that may then go.
    fn review(&self, preview: &Applied) -> Result<Option<usize>, Error> {
        let nics =
            || preview.deleted.iter().filter(|it| it.kind == Kind::NetworkInterfaces).cloned().collect();
        let (running, count) = (preview.running.clone().unwrap_or_else(nics), preview.deleted.len());
        if !running.is_empty() {
            let verb = if self.dry_run { "would" } else { "will" };
            let (all, nics) = (counted(count, "resource"), counted(running.len(), "running NIC"));
            eprintln!("warning: --prune {verb} delete {all}, among them {nics}:");
            running.iter().for_each(|nic| eprintln!("  {nic}"));
        }
        if let Some(most) = self.max_deletes.filter(|most| count > *most) {
            let all = counted(count, "resource");
            return Err(Error::Refused(format!(
                "--prune would delete {all}, and --max-deletes is {most}; {}",
                nothing()
            )));
        }
        let is_interactive =
            io::stdin().is_terminal() && io::stderr().is_terminal() && !self.yes && !self.dry_run;
        if is_interactive && !running.is_empty() {
            return confirm().map(|()| Some(count));
        }
        Ok(self.max_deletes)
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
fn print_errors(reason: &Reason, documents: &[Arc<Document>]) -> Error {
    let files: HashMap<_, _> = documents.iter().map(|found| (found.reference.path(), &found.file)).collect();
    for detail in &reason.details {
        let file = detail.target.as_ref().and_then(|target| files.get(target)?.as_deref());
        let file = file.map(|file| format!("{}: ", OneLine(file))).unwrap_or_default();
        eprintln!("error: {file}{}", OneLine(&detail.message));
    }
    nothing()
}

/// Waits until none of `documents` is `Failure`, and no resource at all is `InProgress`. A node that is behind on
/// anything may be behind on this change.
async fn await_applied(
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
    let report = southd_daemon::await_settled(wait, async || {
        client.report().await.map(|it| it.map(|it| unsettled(it.report)))
    });
    match report.await? {
        report if report.is_settled() => Ok(()),
        report => {
            // Standard output has had its one JSON document.
            if output.json { write!(io::stderr(), "{report}") } else { write!(io::stdout(), "{report}") }?;
            Err(southd_daemon::Error::Unsettled(wait).into())
        }
    }
}
