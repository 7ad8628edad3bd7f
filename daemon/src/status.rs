//! The `status` command of both binaries, which differ only in whom they ask.

use std::fmt::Display;
use std::io::{self, Write};
use std::time::{Duration, Instant};

use serde::Serialize;
use southd_protocol::status::Report;

use crate::{Error, Output};

const POLL: Duration = Duration::from_millis(25);

// The flags of `status`. A doc comment here would replace the command's own in `--help`.
#[derive(clap::Args)]
pub struct StatusFlags {
    /// Wait until the goal is applied and nothing is Failure or InProgress; exit with 1 if the time runs out
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    wait: Option<Duration>,
}

/// Reads the value of a `--wait` flag.
pub fn seconds(text: &str) -> Result<Duration, &'static str> {
    let duration = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    duration.ok_or("it is not a number of seconds")
}

/// Polls `ask` until its report is settled or `wait` runs out, and gives the last report.
///
/// An outer error from `ask` ends the wait at once. An inner one, as from a daemon that has not started yet, is
/// returned only when the time has run out.
pub async fn await_settled<E>(
    wait: Duration,
    ask: impl AsyncFn() -> Result<Result<Report, E>, E>,
) -> Result<Report, E> {
    poll(wait, ask, Report::is_settled).await
}

async fn poll<R, E>(
    wait: Duration,
    ask: impl AsyncFn() -> Result<Result<R, E>, E>,
    is_settled: impl Fn(&R) -> bool,
) -> Result<R, E> {
    let started = Instant::now();
    loop {
        let report = ask().await?;
        if report.as_ref().is_ok_and(&is_settled) || started.elapsed() >= wait {
            return report;
        }
        tokio::time::sleep(POLL.max(started.elapsed() / 20)).await;
    }
}

impl StatusFlags {
    /// Prints the report that `ask` gives, as `await_settled` calls it.
    pub async fn show<E>(
        &self,
        output: Output,
        ask: impl AsyncFn() -> Result<Result<Report, E>, E>,
    ) -> Result<(), E>
    where
        E: From<Error> + From<io::Error>,
    {
        self.print(output, ask, Report::is_settled).await
    }

    /// Like `show`, for a type that holds a `Report` and further fields.
    pub async fn show_extended<R: AsRef<Report> + Display + Serialize, E>(
        &self,
        output: Output,
        ask: impl AsyncFn() -> Result<Result<R, E>, E>,
    ) -> Result<(), E>
    where
        E: From<Error> + From<io::Error>,
    {
        self.print(output, ask, |report| report.as_ref().is_settled()).await
    }

    async fn print<R: Display + Serialize, E>(
        &self,
        output: Output,
        ask: impl AsyncFn() -> Result<Result<R, E>, E>,
        is_settled: impl Fn(&R) -> bool,
    ) -> Result<(), E>
    where
        E: From<Error> + From<io::Error>,
    {
        let report = poll(self.wait.unwrap_or_default(), ask, &is_settled).await?;
        output.print(&report, |out| write!(out, "{report}"))?;
        match self.wait {
            Some(wait) if !is_settled(&report) => Err(Error::Unsettled(wait).into()),
            _ => Ok(()),
        }
    }
}
