//! `southd doctor` prints the results of the checks in `crate::doctor`.

use std::io::Write;

use serde_json::json;
use southd_daemon::Output;
use southd_protocol::text::{OneLine, counted};

use crate::config::DirectoryFlags;
use crate::doctor::report::Severity;
use crate::{Error, doctor};

pub async fn show(flags: &DirectoryFlags, output: Output) -> Result<(), Error> {
    let findings = doctor::examine(flags).await;
    let count = |severity| findings.iter().filter(|finding| finding.status == severity).count();
    output.print(&json!({"findings": findings}), |out| {
        for finding in &findings {
            writeln!(
                out,
                "{:8}{:13}{}",
                finding.status.to_string(),
                finding.check,
                OneLine(&finding.message)
            )?;
            finding
                .remedy
                .iter()
                .try_for_each(|remedy| writeln!(out, "{:21}Remedy: {}", "", OneLine(remedy)))?;
        }
        writeln!(
            out,
            "\n{}, {}",
            counted(count(Severity::Failure), "failure"),
            counted(count(Severity::Warning), "warning")
        )
    })?;
    if count(Severity::Failure) > 0 { Err(Error::Diagnosed) } else { Ok(()) }
}
