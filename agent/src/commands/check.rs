//! `southd check`.

use std::io::{self, Write};
use std::path::PathBuf;

use southd_protocol::goal::Ledger;
use southd_protocol::read;
use southd_protocol::resources::{Nic, Server};
use southd_protocol::text::{OneLine, counted};

use crate::Error;

pub fn check(paths: &[PathBuf]) -> Result<(), Error> {
    let reading = read::paths(paths);
    let resources = reading.entries.len();
    let mut ledger = Ledger::default();
    let (_, derived) = ledger.replace(reading.entries);
    let mut problems = reading.problems;
    problems.extend(ledger.problems());

    let mut out = io::BufWriter::new(io::stdout().lock());
    for value in derived {
        writeln!(out, "derived: {}: {} is {}", value.resource, OneLine(&value.property()), value.value())?;
    }
    let unplaced = ledger.goal().all::<Nic>().filter(|(_, nic)| nic.server.is_none()).count();
    let unaddressed = ledger.goal().all::<Server>().filter(|(_, server)| server.addresses.is_empty()).count();
    for (count, noun, lacked) in [(unplaced, "NIC", "server"), (unaddressed, "server", "address")] {
        if count > 0 {
            writeln!(
                out,
                "note: {} with no {lacked}; a controller learns that, and --goal cannot",
                counted(count, noun)
            )?;
        }
    }
    // Errors come last, where a terminal leaves them in view.
    problems.sort_by_key(|problem| problem.is_error());
    for problem in &problems {
        writeln!(out, "{}: {problem}", if problem.is_error() { "error" } else { "warning" })?;
    }
    let errors = problems.iter().filter(|problem| problem.is_error()).count();
    let counts = [(resources, "resource"), (errors, "error"), (problems.len() - errors, "warning")];
    writeln!(out, "{}", counts.map(|(count, noun)| counted(count, noun)).join(", "))?;
    out.flush()?;
    if errors == 0 { Ok(()) } else { Err(Error::Incomplete("the goal is not valid".into())) }
}
