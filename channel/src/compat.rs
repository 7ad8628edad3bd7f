//! Deprecated names of this crate's first release, for items that are in `southd-daemon`.
//!
//! Three are wrappers and not aliases, because their signatures name this crate's `Error` or read TLS files.

#![allow(deprecated)]

use std::fmt::{self, Display};
use std::io;
use std::ops::{Deref, DerefMut};
use std::path::Path;
use std::str::FromStr;
use std::time::Duration;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::DescriptorEncoder;
use southd_protocol::status::Report;

use crate::Error;
use crate::validity::expiries;

#[deprecated(note = "use `southd_daemon::Manual`")]
pub type Manual = southd_daemon::Manual;
#[deprecated(note = "use `southd_daemon::Out`")]
pub type Out<'a> = southd_daemon::Out<'a>;
#[deprecated(note = "use `southd_daemon::Output`")]
pub type Output = southd_daemon::Output;
#[deprecated(note = "use `southd_daemon::Page`")]
pub type Page = southd_daemon::Page;
#[deprecated(note = "use `southd_daemon::Supervisor`")]
pub type Supervisor = southd_daemon::Supervisor;

#[deprecated(note = "use `southd_daemon::start_log`")]
pub fn start_log(json: bool) {
    southd_daemon::start_log(json);
}

#[deprecated(note = "use `southd_daemon::seconds`")]
pub fn seconds(text: &str) -> Result<Duration, &'static str> {
    southd_daemon::seconds(text)
}

#[deprecated(note = "use `southd_daemon::await_settled`")]
pub async fn await_settled<E>(
    wait: Duration,
    ask: impl AsyncFn() -> Result<Result<Report, E>, E>,
) -> Result<Report, E> {
    southd_daemon::await_settled(wait, ask).await
}

fn channel_error(error: southd_daemon::Error) -> Error {
    match error {
        southd_daemon::Error::Unsettled(wait) => Error::Unsettled(wait),
        southd_daemon::Error::Metrics { address, source } => Error::Metrics { address, source },
    }
}

#[deprecated(note = "use `southd_daemon::Metrics`")]
#[derive(Debug, Default)]
pub struct Metrics(southd_daemon::Metrics);

impl Metrics {
    pub fn of_process(name: &'static str, labels: &[(&'static str, &dyn Display)]) -> Self {
        Self(southd_daemon::Metrics::of_process(name, labels))
    }

    pub fn certificates(&mut self, tls_dir: &Path) {
        self.0.certificates(expiries(tls_dir));
    }

    pub fn encode(self) -> String {
        self.0.encode()
    }
}

impl Deref for Metrics {
    type Target = southd_daemon::Metrics;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl DerefMut for Metrics {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}

impl Collector for Metrics {
    fn encode(&self, encoder: DescriptorEncoder<'_>) -> fmt::Result {
        Collector::encode(&self.0, encoder)
    }
}

#[deprecated(note = "use `southd_daemon::Monitor`")]
#[derive(Clone, Copy, serde::Deserialize)]
#[serde(transparent)]
pub struct Monitor(southd_daemon::Monitor);

impl FromStr for Monitor {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.parse().map(Self)
    }
}

impl TryFrom<String> for Monitor {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl Monitor {
    pub async fn start<F>(
        setting: Option<Self>,
        port: u16,
        read: impl Fn(Page) -> F + Clone + Send + Sync + 'static,
    ) -> Result<(), Error>
    where
        F: Future<Output = Result<String, String>> + Send + 'static,
    {
        southd_daemon::Monitor::start(setting.map(|it| it.0), port, read).await.map_err(channel_error)
    }
}

#[deprecated(note = "use `southd_daemon::StatusFlags`")]
#[derive(clap::Args)]
#[group(skip)]
pub struct StatusFlags {
    #[command(flatten)]
    flags: southd_daemon::StatusFlags,
}

/// A caller's error type, which can be made from this crate's `Error` but not from the daemon crate's.
struct CallerError<E>(E);

impl<E: From<Error>> From<southd_daemon::Error> for CallerError<E> {
    fn from(error: southd_daemon::Error) -> Self {
        Self(channel_error(error).into())
    }
}

impl<E: From<io::Error>> From<io::Error> for CallerError<E> {
    fn from(error: io::Error) -> Self {
        Self(error.into())
    }
}

impl StatusFlags {
    pub async fn show<E>(
        &self,
        output: Output,
        ask: impl AsyncFn() -> Result<Result<Report, E>, E>,
    ) -> Result<(), E>
    where
        E: From<Error> + From<io::Error>,
    {
        let ask = async || Ok(ask().await.map_err(CallerError)?.map_err(CallerError));
        self.flags.show::<CallerError<E>>(output, ask).await.map_err(|error| error.0)
    }
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[derive(Parser)]
    struct Command {
        #[command(flatten)]
        status: StatusFlags,
        #[command(flatten)]
        output: Output,
        #[arg(long)]
        metrics: Option<Monitor>,
    }

    #[tokio::test]
    async fn a_program_of_the_first_release_gets_this_crates_errors() {
        let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let address = taken.local_addr().unwrap().to_string();
        let command = Command::parse_from(["test", "--wait", "0", "--metrics", &address]);
        let started = Monitor::start(command.metrics, 0, async |_| Ok(Metrics::default().encode())).await;
        assert!(matches!(started, Err(Error::Metrics { .. })));
        let shown = command.status.show(command.output, async || Ok(Err(Error::Closed))).await;
        assert!(matches!(shown, Err(Error::Closed)));
    }
}
