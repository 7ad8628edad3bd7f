//! The `status` command of both binaries, which differ only in whom they ask.

use std::io::{self, Write};
use std::time::{Duration, Instant};

use southd_protocol::status::Report;

use crate::Error;

const POLL: Duration = Duration::from_millis(25);

#[derive(clap::Args)]
pub struct StatusFlags {
    /// Print the specification's JSON shapes, with every counter
    #[arg(long)]
    json: bool,
    /// Wait until the goal is applied and nothing is Failure or InProgress; exit with 1 if the time runs out
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    wait: Option<Duration>,
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let duration = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    duration.ok_or("it is not a number of seconds")
}

impl StatusFlags {
    /// Prints the report that `ask` gives. Its outer error ends the wait; its inner one, as from a daemon
    /// that has not started yet, counts only when the time has run out.
    pub async fn show<E>(&self, ask: impl AsyncFn() -> Result<Result<Report, E>, E>) -> Result<(), E>
    where
        E: From<Error> + From<io::Error>,
    {
        let started = Instant::now();
        let report = loop {
            let report = ask().await?;
            if report.as_ref().is_ok_and(Report::is_settled)
                || self.wait.is_none_or(|wait| started.elapsed() >= wait)
            {
                break report?;
            }
            tokio::time::sleep(POLL.max(started.elapsed() / 20)).await;
        };
        io::stdout().write_all(report.render(self.json).as_bytes())?;
        match self.wait {
            Some(wait) if !report.is_settled() => Err(Error::Unsettled(wait).into()),
            _ => Ok(()),
        }
    }
}
