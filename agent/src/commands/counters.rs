//! `southd counters` prints the counters of this node's resources, once or repeatedly with their rates.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::num::NonZeroUsize;
use std::path::Path;
use std::time::{Duration, Instant};

use serde::Serialize;
use southd_daemon::{Output, seconds};
use southd_protocol::ResourceRef;
use southd_protocol::channel::line;
use southd_protocol::counters::{Counts, DRAINING_CONNECTIONS, is_level};
use southd_protocol::status::now;
use southd_protocol::text::{OneLine, quoted};

use super::routes::is_named;
use super::table::{cell, table};
use crate::control::messages::Question;
use crate::{Error, control};

const SHORTEST_INTERVAL: Duration = Duration::from_millis(100);

type Reading = BTreeMap<ResourceRef, Counts>;

#[derive(clap::Args)]
pub struct CounterFlags {
    /// Only those of this resource: its resourceId or resourceRef
    name: Option<String>,
    /// Go on showing those that change, with their rates
    #[arg(long)]
    watch: bool,
    /// The time between two readings
    #[arg(long, value_name = "SECONDS", value_parser = seconds, default_value = "1", requires = "watch")]
    interval: Duration,
    /// Stop after this many
    #[arg(long, requires = "watch")]
    count: Option<NonZeroUsize>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Row<'a> {
    resource_ref: &'a ResourceRef,
    name: &'a str,
    value: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    per_second: Option<f64>,
}

#[derive(Serialize)]
struct Sheet<'a> {
    time: String,
    counters: Vec<Row<'a>>,
}

fn rows(reading: &Reading) -> impl Iterator<Item = Row<'_>> {
    reading.iter().flat_map(|(resource_ref, counts)| {
        counts.iter().map(move |(name, value)| Row { resource_ref, name, value: *value, per_second: None })
    })
}

fn cells(row: &Row<'_>) -> [String; 4] {
    let rate = row.per_second.map(|rate| format!("{rate:.1}"));
    [row.resource_ref.to_string(), OneLine(row.name).to_string(), row.value.to_string(), cell(rate)]
}

impl CounterFlags {
    async fn read(&self, run_dir: &Path) -> Result<(Reading, Instant), Error> {
        let mut reading: Reading = control::ask(run_dir, Question::Counters).await?;
        if let Some(name) = &self.name {
            reading.retain(|reference, _| is_named(reference, name));
            if reading.is_empty() {
                return Err(Error::Incomplete(format!("this node has no counters of {}", quoted(name))));
            }
        }
        Ok((reading, Instant::now()))
    }

    pub async fn run(self, run_dir: &Path, output: Output) -> Result<(), Error> {
        let (mut before, mut then) = self.read(run_dir).await?;
        if !self.watch {
            let sheet = Sheet { time: now(), counters: rows(&before).collect() };
            // A deploy waits for this one to be zero.
            let shown = sheet
                .counters
                .iter()
                .filter(|row| row.value > 0 || row.name.starts_with(DRAINING_CONNECTIONS))
                .map(cells);
            let shown = shown.map(|[resource, name, value, _]| [resource, name, value]);
            return Ok(output.print(&sheet, |out| table(out, ["RESOURCE", "COUNTER", "VALUE"], shown))?);
        }
        for _ in 0..self.count.map_or(usize::MAX, usize::from) {
            tokio::time::sleep(self.interval.max(SHORTEST_INTERVAL)).await;
            let (reading, time) = self.read(run_dir).await?;
            let changed = rows(&reading).filter_map(|row| {
                let old = before
                    .get(row.resource_ref)
                    .and_then(|counts| counts.get(row.name))
                    .map_or(0, |old| *old);
                // A counter that has fallen was reset, and has counted up from zero.
                let rate =
                    row.value.checked_sub(old).unwrap_or(row.value) as f64 / (time - then).as_secs_f64();
                (row.value != old).then_some(Row { per_second: (!is_level(row.name)).then_some(rate), ..row })
            });
            let (sheet, mut out) = (Sheet { time: now(), counters: changed.collect() }, io::stdout());
            if output.json {
                out.write_all(line(&sheet).as_bytes())?;
            } else {
                writeln!(out, "{}", sheet.time)?;
                table(
                    &mut out,
                    ["RESOURCE", "COUNTER", "VALUE", "PER SECOND"],
                    sheet.counters.iter().map(cells),
                )?;
                writeln!(out)?;
            }
            (before, then) = (reading, time);
        }
        Ok(())
    }
}
