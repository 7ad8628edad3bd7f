//! `southd drops` polls the agent, and prints each dropped packet with its reason.

use std::io::{self, Write};
use std::num::NonZeroUsize;
use std::path::Path;
use std::time::{Duration, Instant};

use southd_daemon::{Output, seconds};
use southd_protocol::Id;
use southd_protocol::channel::line;

use crate::config::nic_name::nic_name;
use crate::control::messages::Question;
use crate::control::reports::drops::{Drop, DropBatch};
use crate::{Error, control};

const POLL: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub struct DropFlags {
    /// Only this NIC's
    #[arg(long, value_parser = nic_name)]
    nic: Option<Id>,
    /// Stop after this many
    #[arg(long)]
    count: Option<NonZeroUsize>,
    /// Stop after this long
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    time: Option<Duration>,
}

fn text(Drop { time, resource_ref, direction, reason, protocol, source, destination }: &Drop) -> String {
    let packet = match (protocol, source, destination) {
        (Some(protocol), Some(source), Some(destination)) => format!("{protocol} {source} > {destination}"),
        _ => "not IP".into(),
    };
    format!("{time}  {resource_ref}  {direction}  {reason}  {packet}\n")
}

impl DropFlags {
    pub async fn run(self, run_dir: &Path, output: Output) -> Result<(), Error> {
        let ask = async |cursor| {
            control::ask::<DropBatch>(run_dir, Question::Drops { cursor, nic: self.nic.clone() }).await
        };
        let mut cursor = Some(ask(None).await?.next);
        eprintln!("southd: following drops");
        let (started, mut left) = (Instant::now(), self.count.map_or(usize::MAX, usize::from));
        let (mut skipped, mut warned) = (0, started);
        while left > 0 && self.time.is_none_or(|time| started.elapsed() < time) {
            tokio::time::sleep(POLL).await;
            let mut batch = match ask(cursor).await {
                Ok(batch) => batch,
                // The agent may be restarting, or the NIC on its way back.
                Err(error) => {
                    cursor.take().inspect(|_| eprintln!("southd: {error}; waiting"));
                    continue;
                }
            };
            batch.drops.truncate(left);
            (cursor, left, skipped) = (Some(batch.next), left - batch.drops.len(), skipped + batch.skipped);
            let lines: String =
                batch.drops.iter().map(|drop| if output.json { line(drop) } else { text(drop) }).collect();
            io::stdout().write_all(lines.as_bytes())?;
            if skipped > 0 && warned.elapsed() >= Duration::from_secs(1) {
                eprintln!(
                    "southd: {skipped} more on this node came too fast to report; `southd counters` has all"
                );
                (skipped, warned) = (0, Instant::now());
            }
        }
        Ok(())
    }
}
