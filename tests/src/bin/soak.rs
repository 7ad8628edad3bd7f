//! `make soak`: the model test for many minutes. It fails if memory, descriptors or maps keep growing.

use std::collections::BTreeMap;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use southd_lab::model::{Model, VOLATILE};
use southd_lab::{FullLab, Process};

const STEPS: usize = 40;
/// Queues, and tables that fill by design and then evict their oldest.
const BOUNDED: [&str; 8] =
    ["records", "requests", "spare_openings", "pieces", "fragments", "sightings", "probed", "half_open"];

/// By what was measured, and of whom.
type Samples = BTreeMap<(&'static str, &'static str), Vec<u64>>;

fn sample(region: &FullLab, samples: &mut Samples) {
    let mut note = |what, whose, value| samples.entry((what, whose)).or_default().push(value);
    let of = |process: &Process| {
        [("resident KiB", process.kibibytes("VmRSS")), ("descriptors", process.descriptors())]
    };
    region
        .controller()
        .with_process(of)
        .into_iter()
        .for_each(|(what, value)| note(what, "controller", value));
    for name in FullLab::NODES {
        let node = region.node(name);
        node.with_agent(of).into_iter().for_each(|(what, value)| note(what, name, value));
        let maps = node
            .pins()
            .into_iter()
            .map(|pin| pin.0)
            .filter(|map| !BOUNDED.contains(&map.trim_start_matches("reserved_")));
        let (flows, tables): (Vec<_>, Vec<_>) = maps.partition(|map| VOLATILE.contains(&&**map));
        for (what, maps) in [("entries of the agent's", tables), ("entries of the programs'", flows)] {
            note(what, name, maps.iter().map(|map| node.entries(map).len() as u64).sum());
        }
    }
}

/// The first quarter is for warming up. The last may be above the second by a tenth, or a few.
fn report(samples: &Samples) -> bool {
    println!("{:<36} the median of each quarter of the run", "");
    let is_flat = |((what, whose), values): (&(&str, &str), &Vec<u64>)| {
        let quarters = [0, 1, 2, 3].map(|quarter| {
            let mut part = values[quarter * values.len() / 4..(quarter + 1) * values.len() / 4].to_vec();
            part.sort();
            part[part.len() / 2]
        });
        // The flows of the last half minute's probes are still there, and depend on its goals.
        let room = if what.contains("programs") { quarters[1] / 2 + 100 } else { quarters[1] / 10 + 2 };
        let verdict = if quarters[3] <= quarters[1] + room { "" } else { "GROWS" };
        println!("{what:<24} {whose:<11}{} {verdict}", quarters.map(|value| format!("{value:>8}")).concat());
        verdict.is_empty()
    };
    samples.iter().map(is_flat).fold(true, |all, one| all & one)
}

fn main() -> ExitCode {
    let Some(minutes) =
        std::env::args().nth(1).and_then(|text| text.parse::<u32>().ok()).filter(|it| *it >= 8)
    else {
        eprintln!("usage: soak MINUTES, at least 8, as flows take a minute to level off");
        return ExitCode::from(2);
    };
    let (mut model, mut is_flat) = (Model::new(), true);
    // A kill would hide a leak of the agent's, so the first half has none.
    for may_kill in [false, true] {
        let (end, mut samples, mut rounds) =
            (Instant::now() + Duration::from_secs(30) * minutes, Samples::new(), 0);
        while Instant::now() < end || rounds < 4 {
            (0..STEPS).for_each(|_| model.step(may_kill));
            model.check_traffic();
            if may_kill {
                model.check_against_fresh_agents();
            }
            model.reset();
            model.check_traffic();
            sample(&model.region, &mut samples);
            rounds += 1;
        }
        println!(
            "\n{} steps {} kills and upgrades",
            rounds * STEPS,
            if may_kill { "with" } else { "without" }
        );
        // Each sample with kills is of new agents, on clean machines.
        samples.retain(|(_, whose), _| !may_kill || *whose == "controller");
        is_flat &= report(&samples);
    }
    if is_flat { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
