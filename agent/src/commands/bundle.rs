//! `southd bundle` writes a support archive: the agent's state, and the output of `ip`, `tc` and similar programs.
//!
//! It copies no file that can hold a key, so it leaves out the saved goal, the goal's files and the TLS directory.

use std::collections::BTreeMap;
use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use flate2::Compression;
use flate2::write::GzEncoder;
use jiff::Timestamp;
use serde_json::{Value, json};
use southd_daemon::Output;

use crate::config::DirectoryFlags;
use crate::control::messages::Question;
use crate::control::reports::flows::Query;
use crate::node::machine::kernel_release;
use crate::{Error, control, doctor};

/// The programs whose output goes into the archive, each after its file's name. `ip xfrm state` is left out, because it
/// prints keys.
const PROGRAMS: [(&str, &str); 9] = [
    ("links.txt", "ip -details -statistics link"),
    ("addresses.txt", "ip address"),
    ("neighbours.txt", "ip neighbour"),
    ("rules.txt", "ip rule"),
    ("routes4.txt", "ip -4 route show table all"),
    ("routes6.txt", "ip -6 route show table all"),
    ("qdiscs.txt", "tc -statistics qdisc"),
    ("firewall.txt", "nft list ruleset"),
    ("journal.txt", "journalctl --quiet --no-pager --unit southd --lines 10000 --output short-iso-precise"),
];

fn output_of(line: &str) -> Result<Vec<u8>, String> {
    let mut words = line.split(' ');
    let done = Command::new(words.next().unwrap_or_default()).args(words).stdin(Stdio::null()).output();
    match done.map_err(|error| format!("cannot run `{line}`: {error}"))? {
        done if done.status.success() => Ok(done.stdout),
        done => Err(format!("`{line}` failed: {}", String::from_utf8_lossy(&done.stderr).trim())),
    }
}

fn pretty(value: &Value) -> Vec<u8> {
    format!("{value:#}\n").into()
}

async fn gather(flags: &DirectoryFlags) -> Vec<(&'static str, Result<Vec<u8>, String>)> {
    let questions = [
        ("status.json", Question::Status),
        ("settings.json", Question::UnderlayInfo),
        ("goal.json", Question::Goal),
        ("ports.json", Question::Ports),
        ("routes.json", Question::Routes),
        ("bgp.json", Question::Bgp),
        ("flows.json", Question::Flows(Query { limit: 10_000, ..Query::default() })),
    ];
    let mut files = vec![("doctor.json", Ok(pretty(&json!({"findings": doctor::examine(flags).await}))))];
    for (name, question) in questions {
        let answer = async { control::ask(&flags.resolve()?.run, question).await };
        files.push((name, answer.await.map(|value| pretty(&value)).map_err(|error| error.to_string())));
    }
    files.extend(PROGRAMS.map(|(name, line)| (name, output_of(line))));
    files
}

pub async fn write(file: Option<PathBuf>, flags: &DirectoryFlags, output: Output) -> Result<(), Error> {
    let time = Timestamp::now();
    let name = format!("southd-{}", time.strftime("%Y%m%dT%H%M%SZ"));
    let path = file.unwrap_or_else(|| format!("{name}.tar.gz").into());
    let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&path);
    let file = file.map_err(Error::file("create", &path))?;

    let (mut files, mut missing) = (BTreeMap::new(), BTreeMap::new());
    for (name, contents) in gather(flags).await {
        match contents {
            Ok(contents) => drop(files.insert(name, contents)),
            Err(why) => drop(missing.insert(name, why)),
        }
    }
    let (release, kernel) = (env!("CARGO_PKG_VERSION"), kernel_release());
    files.insert(
        "about.json",
        pretty(&json!({"format": 1, "release": release, "kernel": kernel, "missing": missing})),
    );
    let pack = || -> io::Result<()> {
        let mut archive = tar::Builder::new(GzEncoder::new(file, Compression::default()));
        for (file, contents) in &files {
            let mut header = tar::Header::new_gnu();
            header.set_size(contents.len() as u64);
            header.set_mode(0o600);
            header.set_mtime(time.as_second().max(0).unsigned_abs());
            archive.append_data(&mut header, format!("{name}/{file}"), contents.as_slice())?;
        }
        archive.into_inner()?.finish()?.sync_all()
    };
    pack().inspect_err(|_| drop(fs::remove_file(&path))).map_err(Error::file("write", &path))?;
    let written =
        json!({"file": path.to_string_lossy(), "contents": Vec::from_iter(files.keys()), "missing": missing});
    Ok(output.print(&written, |out| {
        writeln!(
            out,
            "{path:?} has {} files. It has tenants' names and addresses, and no secrets.",
            files.len()
        )?;
        missing.iter().try_for_each(|(file, why)| {
            writeln!(out, "  {file} is left out: {}", southd_protocol::text::OneLine(why))
        })
    })?)
}
