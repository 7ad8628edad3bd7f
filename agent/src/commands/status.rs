//! `southd status`.

use std::io::{self, Write};
use std::time::{Duration, Instant};

use southd_protocol::status::Report;

use crate::config::Directories;
use crate::{Error, control};

const POLL: Duration = Duration::from_millis(25);

pub async fn status(directories: &Directories, json: bool, wait: Option<Duration>) -> Result<(), Error> {
    let started = Instant::now();
    // While waiting, an agent that has not started yet is no error.
    let report = loop {
        let report = control::ask(&directories.run).await;
        if report.as_ref().is_ok_and(Report::is_settled) || wait.is_none_or(|wait| started.elapsed() >= wait)
        {
            break report?;
        }
        tokio::time::sleep(POLL.max(started.elapsed() / 20)).await;
    };
    io::stdout().write_all(report.render(json).as_bytes())?;
    match wait {
        Some(wait) if !report.is_settled() => {
            Err(Error::Incomplete(format!("the goal is not in force after {wait:?}")))
        }
        _ => Ok(()),
    }
}
