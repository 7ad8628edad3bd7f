//! Measures what each fault costs the traffic, and how soon everything works again.

use std::time::Duration;

use southd_lab::faults::*;

use crate::report::quartiles;

const RUNS: usize = 3;
const PERIOD: Duration = Duration::from_millis(1);

fn measure(trial: &mut FaultLab, faults: &[Fault]) {
    let mut rows = std::collections::BTreeMap::<_, Vec<_>>::new();
    // In the order of the list each time, as a rollback follows its upgrade.
    for (index, fault) in (0..RUNS).flat_map(|_| faults.iter().enumerate()) {
        for (place, node) in fault.nodes.iter().enumerate() {
            rows.entry((index, place)).or_default().push(trial.inject(fault, node));
        }
    }
    for ((index, place), runs) in rows {
        let losses = || runs.iter().flat_map(|run| &run.losses);
        let lost = losses().map(|loss| loss.packets).max().unwrap_or(0);
        let outage = losses().map(|loss| loss.outage).max().unwrap_or_default().as_millis();
        let [_, recovery, _] = quartiles(runs.iter().map(|run| run.recovery.as_secs_f64()));
        println!(
            "{:<56} {:<4} {lost:>6} {outage:>10} {recovery:>11.1}",
            faults[index].name, faults[index].nodes[place]
        );
    }
}

pub fn run() {
    println!("{:<56} {:<4} {:>6} {:>10} {:>11}", "Fault", "Node", "Lost", "Outage, ms", "Recovery, s");
    for faults in [PROCESS, MACHINE, CONTROL] {
        measure(&mut FaultLab::new(PERIOD), faults);
    }
    measure(&mut FaultLab::with_spares(PERIOD), FAILOVER);
}
