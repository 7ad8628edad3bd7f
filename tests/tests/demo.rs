//! Tests that the demo runs, and that a lab leaves nothing behind.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};

use southd_lab::{Outcome, eventually};

fn demo(directory: &Path) -> Command {
    let mut demo = Command::new(env!("CARGO_BIN_EXE_demo"));
    demo.env("TMPDIR", directory);
    demo
}

/// The name of the lab in `directory`.
fn lab_in(directory: &Path) -> Option<String> {
    directory.read_dir().unwrap().next().map(|entry| entry.unwrap().file_name().into_string().unwrap())
}

/// Whether a namespace, mount or process of the lab is there.
fn remains_of(lab: &str) -> bool {
    let mut traces: Vec<_> =
        Path::new("/proc").read_dir().unwrap().map(|entry| entry.unwrap().path().join("cmdline")).collect();
    traces.push("/proc/mounts".into());
    traces.iter().any(|trace| std::fs::read_to_string(trace).is_ok_and(|text| text.contains(lab)))
}

#[test]
fn a_kept_demo_runs_until_its_cleanup() {
    let directory = tempfile::tempdir().unwrap();
    let outcome = Outcome::of(demo(directory.path()).arg("--keep"));
    let lab = lab_in(directory.path()).unwrap_or_else(|| panic!("{outcome:?}"));
    let advice = outcome.out.lines().filter(|line| {
        [" status --", " bgp --", " curl ", " route show "].iter().any(|words| line.contains(words))
    });
    let followed: Vec<_> = advice.map(|line| Outcome::of(Command::new("sh").args(["-c", line]))).collect();
    let was_there = remains_of(&lab);
    Outcome::of(Command::new("sh").arg(directory.path().join(&lab).join("cleanup.sh"))).stdout();

    let told = outcome.stdout();
    assert!(was_there && told.contains("is cut") && told.contains("passes, and is seen as 10.1.1.4"));
    let said: Vec<_> = followed.into_iter().map(Outcome::stdout).collect();
    for (words, times) in
        [("red-web", 2), ("XDP runs", 2), ("Established", 1), ("sees 198.51.100.2", 1), ("nexthop", 1)]
    {
        assert_eq!(said.iter().filter(|text| text.contains(words)).count(), times, "{words:?} in {said:#?}");
    }
    eventually("the lab is gone", || !remains_of(&lab) && lab_in(directory.path()).is_none());
}

#[test]
fn a_lab_whose_process_is_killed_still_cleans_up() {
    let directory = tempfile::tempdir().unwrap();
    let mut running = demo(directory.path()).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(running.stdout.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().contains("TCP 5432")));
    let lab = lab_in(directory.path()).unwrap();
    assert!(remains_of(&lab));
    running.kill().and(running.wait()).unwrap();
    eventually("the lab is gone", || !remains_of(&lab) && lab_in(directory.path()).is_none());
}
