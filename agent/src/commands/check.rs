//! `southd check` validates goal files and lists their problems. It needs neither root nor a running agent.

mod write;

use std::io::Write;
use std::path::PathBuf;

use serde_json::{Value, json};
use southd_daemon::Output;
use southd_protocol::Problem;
use southd_protocol::goal::ValidatedGoal;
use southd_protocol::read;
use southd_protocol::resources::{Nic, Server};
use southd_protocol::text::{OneLine, counted};

use self::write::Draft;
use crate::Error;
use crate::config::DirectoryFlags;

#[derive(clap::Args)]
pub struct CheckFlags {
    /// Goal files, or directories of *.json, taken together
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Make an unknown property or resource type an error
    #[arg(long)]
    strict: bool,
    /// Put the derived values into the files, and change nothing else in them. Values in use on this node are kept
    #[arg(long)]
    write: bool,
    #[command(flatten)]
    directories: DirectoryFlags,
}

fn as_json(problem: &Problem) -> Value {
    json!({
        "severity": if problem.is_error() { "Error" } else { "Warning" },
        "code": problem.code().map(|code| code.to_string()),
        "file": problem.file.as_deref(),
        "resourceRef": problem.resource,
        "property": problem.property,
        "message": problem.message,
    })
}

pub fn check(flags: &CheckFlags, output: Output) -> Result<(), Error> {
    let state_dir = flags.write.then(|| flags.directories.resolve()).transpose()?.map(|it| it.state);
    let draft = state_dir.as_ref().map(|state_dir| Draft::new(&flags.paths, state_dir)).transpose()?;
    // With `--write`, the files are checked as they would be written.
    let reading = draft.as_ref().map_or_else(|| read::paths(&flags.paths), Draft::reading);
    let resources = reading.entries.len();
    let mut validated = ValidatedGoal::default();
    let (_, mut derived) = validated.replace(reading.entries);
    let mut problems = reading.problems;
    problems.extend(validated.problems());
    problems.extend(validated.goal().acl_warnings());
    if flags.strict {
        problems = problems.into_iter().map(Problem::strict).collect();
    }

    // Errors come last, where a terminal leaves them in view.
    problems.sort_by_key(|problem| problem.is_error());
    let errors = problems.iter().filter(|problem| problem.is_error()).count();

    let unplaced = validated.goal().all::<Nic>().filter(|(_, nic)| nic.server.is_none()).count();
    let unaddressed =
        validated.goal().all::<Server>().filter(|(_, server)| server.addresses.is_empty()).count();
    // A host that is alone tunnels to no other, and so needs no address.
    let nodes = validated.goal().documents().map(|it| &it.reference).filter(|it| it.kind.is_node());
    let machines = nodes.filter(|node| validated.goal().agent_of(node) == *node).count();
    let unaddressed = if machines > 1 { unaddressed } else { 0 };
    let lacking =
        [(unplaced, "NIC", "server"), (unaddressed, "server", "address")].into_iter().filter(|it| it.0 > 0);
    let note = |(count, noun, lacked)| {
        format!("{} with no {lacked}; a controller learns that, and --goal cannot", counted(count, noun))
    };
    let mut notes: Vec<_> = lacking.map(note).collect();

    let mut written = Vec::new();
    if let Some((draft, state_dir)) = draft.as_ref().zip(state_dir) {
        if errors > 0 {
            notes.push("no file was written, as the goal has errors".into());
        } else if let Some(left) = derived.first() {
            let (resource, property) = (&left.resource, left.property());
            let message =
                format!("no file was written, as {resource} would still lack {}", OneLine(&property));
            return Err(Error::Incomplete(message));
        } else {
            written.extend(draft.write()?.into_iter().map(|path| path.to_string_lossy()));
            derived.clone_from(&draft.derived);
            notes.extend((!written.is_empty()).then(|| match draft.has_saved_goal {
                true => format!("the values in use in the saved goal of {state_dir:?} were kept"),
                false => {
                    format!("{state_dir:?} has no saved goal, so the values follow from the files alone")
                }
            }));
        }
    }

    let report = output.json.then(|| {
        let derived = derived.iter().map(|it| json!({"resourceRef": it.resource, "property": it.property(), "value": it.value()}));
        let problems: Value = problems.iter().map(as_json).collect();
        json!({"resources": resources, "isValid": errors == 0, "problems": problems, "derived": Value::from_iter(derived), "notes": notes, "written": written})
    });
    output.print(&report, |out| {
        for value in &derived {
            writeln!(
                out,
                "derived: {}: {} is {}",
                value.resource,
                OneLine(&value.property()),
                value.value()
            )?;
        }
        written.iter().try_for_each(|path| writeln!(out, "written: {}", OneLine(path)))?;
        notes.iter().try_for_each(|note| writeln!(out, "note: {note}"))?;
        for problem in &problems {
            writeln!(out, "{}: {problem}", if problem.is_error() { "error" } else { "warning" })?;
        }
        let counts = [(resources, "resource"), (errors, "error"), (problems.len() - errors, "warning")];
        writeln!(out, "{}", counts.map(|(count, noun)| counted(count, noun)).join(", "))
    })?;
    if errors == 0 { Ok(()) } else { Err(Error::Incomplete("the goal is not valid".into())) }
}
