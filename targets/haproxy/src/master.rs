//! A client of the command line of HAProxy's master process, which passes commands on to its workers.

use std::collections::HashMap;
use std::io;
use std::path::PathBuf;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;

const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_ANSWER_BYTES: u64 = 16 << 20;

/// The path of a master's socket.
pub(crate) struct Master(pub PathBuf);

/// What `show proc` says.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Processes {
    pub reloads: u32,
    /// Whether the last reload has failed.
    pub has_failed: bool,
    pub worker: Option<u32>,
    /// The workers of earlier configurations, which are finishing their connections.
    pub old_workers: Vec<u32>,
}

impl Processes {
    fn parse(text: &str) -> Option<Self> {
        let (mut processes, mut has_master, mut is_old) = (Self::default(), false, false);
        for line in text.lines() {
            match Vec::from_iter(line.split_whitespace())[..] {
                ["#", "old", ..] => is_old = true,
                [_, "master", reloads, ..] => {
                    (processes.reloads, has_master) = (reloads.parse().ok()?, true);
                    processes.has_failed = line.contains("[failed:") && !line.contains("[failed: 0]");
                }
                [pid, "worker", ..] if is_old => processes.old_workers.push(pid.parse().ok()?),
                [pid, "worker", ..] => processes.worker = Some(pid.parse().ok()?),
                _ => {}
            }
        }
        has_master.then_some(processes)
    }
}

/// The answer to `show stat`: a line for each front end, pool and server.
pub(crate) struct Statistics(String);

/// One line of [`Statistics`].
pub(crate) struct Row<'a> {
    columns: &'a HashMap<&'a str, usize>,
    values: Vec<&'a str>,
}

impl Row<'_> {
    pub fn text(&self, column: &str) -> &str {
        self.columns.get(column).and_then(|index| self.values.get(*index)).copied().unwrap_or_default()
    }

    pub fn number(&self, column: &str) -> u64 {
        self.text(column).parse().unwrap_or(0)
    }
}

impl Statistics {
    /// Visits each line. The columns that can have commas in them come after all that southd reads.
    pub fn for_each(&self, mut visit: impl FnMut(&Row<'_>)) {
        let mut lines = self.0.lines();
        let names = lines.next().unwrap_or_default().trim_start_matches("# ").split(',');
        let columns = names.zip(0..).collect();
        lines.for_each(|line| visit(&Row { columns: &columns, values: line.split(',').collect() }));
    }
}

impl Master {
    pub async fn ask(&self, command: &str) -> io::Result<String> {
        let exchange = async {
            let mut stream = UnixStream::connect(&self.0).await?;
            stream.write_all(format!("{command}\n").as_bytes()).await?;
            stream.shutdown().await?;
            let mut answer = Vec::new();
            stream.take(MAX_ANSWER_BYTES).read_to_end(&mut answer).await?;
            Ok(String::from_utf8_lossy(&answer).into_owned())
        };
        tokio::time::timeout(TIMEOUT, exchange).await?
    }

    /// The master's process ID, as the kernel gives it. It is `None` if no master listens.
    pub async fn pid(&self) -> Option<i32> {
        UnixStream::connect(&self.0).await.ok()?.peer_cred().ok()?.pid()
    }

    pub async fn processes(&self) -> io::Result<Processes> {
        Processes::parse(&self.ask("show proc").await?).ok_or_else(|| io::ErrorKind::InvalidData.into())
    }

    /// The `description` in a worker's configuration.
    pub async fn version_of(&self, worker: u32) -> io::Result<String> {
        let answer = self.ask(&format!("@!{worker} show info")).await?;
        let version = answer.lines().find_map(|line| line.strip_prefix("description: "));
        version.map(String::from).ok_or_else(|| io::ErrorKind::InvalidData.into())
    }

    pub async fn statistics(&self, worker: u32) -> io::Result<Statistics> {
        let answer = self.ask(&format!("@!{worker} show stat")).await?;
        answer
            .starts_with("# pxname")
            .then_some(Statistics(answer))
            .ok_or_else(|| io::ErrorKind::InvalidData.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn old_workers_and_a_failed_reload_are_told_apart() {
        let text = "#<PID> <type> <reloads> <uptime> <version>\n7 master 3 [failed: 1] 0d00h02m07s 2.6\n\
            # workers\n9 worker 1 0d00h00m09s 2.6\n# old workers\n8 worker 2 0d00h01m00s 2.6\n# programs\n";
        let expected = Processes { reloads: 3, has_failed: true, worker: Some(9), old_workers: vec![8] };
        assert_eq!(Processes::parse(text), Some(expected));
        assert_eq!(Processes::parse("Unknown command"), None);
    }
}
