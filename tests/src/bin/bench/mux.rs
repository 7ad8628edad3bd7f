//! Measures the MUX, beside an nftables balancer that hashes and does DNAT.

use std::ffi::OsStr;
use std::process::Command;
use std::time::Duration;

use aya::sys::{Stats, enable_stats};
use serde_json::Value;
use southd_lab::{Host, Lab, Namespace, Outcome};

use crate::balancers::{self, Nftables};
use crate::processors::processors;
use crate::report::{self, ROUNDS, compare, quartiles};
use crate::tester::{BACKENDS, LEAD_IN, Load, Tester, link};

const FLOWS: u32 = 10_000;
const ESTABLISHED: Load = Load { first_flow: 0, flows: FLOWS, packets: 200_000 };
/// So few that conntrack's table never fills.
const NEW_FLOWS: u32 = 50_000;
/// Of the figures that are not ratios.
const FEW_ROUNDS: usize = 9;
const POOL_TABLES: [&str; 5] = ["services", "chunks", "ranks", "members", "backends"];

/// The packets that came back and their rate, once it is plain that they were balanced.
fn balanced(tester: &mut Tester, load: Load) -> (u64, f64) {
    let round = tester.send(load, false);
    assert_eq!(round.backends.iter().sum::<u64>(), round.received, "not all were for a back end: {round:?}");
    let share = round.received / BACKENDS as u64;
    assert!(round.backends.iter().all(|count| count.abs_diff(share) < share / 2), "uneven shares: {round:?}");
    (round.received, round.rate())
}

/// A round in which each packet is of a flow that was never seen.
fn unseen(round: &mut u32) -> Load {
    *round += 1;
    let flows = LEAD_IN + NEW_FLOWS;
    Load { first_flow: *round * flows, flows, packets: NEW_FLOWS }
}

fn bpftool(kind: &str, by: &str, name: impl AsRef<OsStr>) -> Value {
    let shown = Outcome::of(Command::new("bpftool").args(["--json", kind, "show", by]).arg(name)).stdout();
    serde_json::from_str(&shown).expect("JSON")
}

/// The nanoseconds that a device's XDP program takes for a packet, by the kernel's own statistics.
fn nanoseconds(device: &Namespace, tester: &mut Tester, mut load: impl FnMut() -> Load) -> f64 {
    let id = link(device, "uplink")["xdp"]["prog"]["id"].to_string();
    let _timing = enable_stats(Stats::RunTime).expect("statistics of BPF programs");
    let read = || {
        let program = bpftool("prog", "id", &id);
        ["run_time_ns", "run_cnt"].map(|name| program[name].as_f64().unwrap_or_default())
    };
    quartiles((0..FEW_ROUNDS).map(|_| {
        let (before, round, after) = (read(), tester.send(load(), false), read());
        let runs = after[1] - before[1];
        assert!(runs >= round.received.max(1) as f64, "the program did not see every packet");
        (after[0] - before[0]) / runs
    }))[1]
}

/// Prints the MUX's time for a packet of a known flow, beside an empty program's in the same harness.
fn test_runs(mux: &Host, at_mux: &mut Tester, elsewhere: &mut Tester) {
    report::heading("empty");
    for flows in [1, 65_536] {
        let load = Load { first_flow: 0, flows, packets: 1 << 18 };
        let seen = || mux.status().counter("m1", "TotalPacketsIPv4");
        let before = seen();
        compare(
            &format!("test runs of {flows} flows, ns"),
            || {
                // Only a real packet renews a next hop, and the MUX lets one try each tenth of a second.
                std::thread::sleep(Duration::from_millis(110));
                at_mux.send(Load { packets: 1000, ..ESTABLISHED }, false);
                at_mux.test_run(Some(mux), load)
            },
            || elsewhere.test_run(None, load),
        );
        assert!(
            seen() - before > ROUNDS as u64 * u64::from(load.packets),
            "the MUX did not see every packet"
        );
    }
}

/// The kernel's memory for a pinned map.
pub fn bytes_of(pin: impl AsRef<OsStr>) -> f64 {
    bpftool("map", "pinned", pin)["bytes_memlock"].as_f64().expect("a size")
}

fn memory(mux: &Host) {
    let bytes_with = |backends| {
        mux.lab.write("goal.json", balancers::goal(backends).to_json());
        mux.settle();
        POOL_TABLES.into_iter().map(|table| bytes_of(mux.pin(table))).sum::<f64>()
    };
    report::resident("The MUX's agent, with this goal", mux);
    let [empty, small, large] = [0, 2, 1000].map(bytes_with);
    report::resident("and with 1,000 back ends", mux);
    if large == empty {
        return println!("This kernel does not say how much of a map is in use.");
    }
    println!("{:<58} {:>7.1} KiB", "The pool tables in the kernel, empty", empty / 1024.0);
    for (name, bytes) in [("a VIP with 2 back ends adds", small), ("a VIP with 1,000 adds", large)] {
        println!("{name:<58} {:>7.1} KiB", (bytes - empty) / 1024.0);
    }
}

pub fn run() {
    assert_ne!(processors()[0], processors()[1], "the generator and the balancer need a processor each");
    let lab = Lab::new();
    let (mux, mut at_mux) = balancers::southd(&lab, &southd_lab::binary("southd"));
    let (nftables, mut at_nftables) = Nftables::new(&lab);
    let (mirror, mut at_mirror) = balancers::mirror(&lab);
    let counter = |name| mux.status().counter("m1", name);

    // A flow is established at its second packet for the MUX, and at its first reply for conntrack.
    at_mux.send(ESTABLISHED, false);
    assert_eq!(counter("FlowEntriesIPv4"), u64::from(FLOWS));
    let answered = at_nftables.send(ESTABLISHED, true);
    assert_eq!(answered.replies, answered.received, "not every reply came from the VIP");
    assert_eq!(nftables.flows(), u64::from(FLOWS) + 1, "it tracks each flow, and that of the seeds");

    println!(
        "Medians of {ROUNDS} rounds. 64-byte UDP frames for one VIP with {BACKENDS} back ends, on one processor.\n"
    );
    report::heading("nftables");
    let [ours, theirs] = compare(
        &format!("{FLOWS} flows, Mpacket/s"),
        || balanced(&mut at_mux, ESTABLISHED).1,
        || balanced(&mut at_nftables, ESTABLISHED).1,
    );
    if let Some(other) = std::env::var_os("SOUTHD_OTHER").filter(|path| !path.is_empty()) {
        let (_other, mut at_other) = balancers::southd(&Lab::new(), other.as_ref());
        at_other.send(ESTABLISHED, false);
        compare(
            "the same, beside the other build",
            || balanced(&mut at_mux, ESTABLISHED).1,
            || balanced(&mut at_other, ESTABLISHED).1,
        );
    }
    let steady = nanoseconds(&mux, &mut at_mux, || ESTABLISHED);

    let opened = || mux.status().counter("loadBalancers/web", "FlowEntries");
    let (opened_before, mut carried, mut our_round, mut their_round) = (opened(), 0, 0, 0);
    compare(
        "each packet a new flow",
        || {
            let (packets, rate) = balanced(&mut at_mux, unseen(&mut our_round));
            carried += packets;
            rate
        },
        || {
            nftables.forget();
            let (packets, rate) = balanced(&mut at_nftables, unseen(&mut their_round));
            assert!(nftables.flows() >= packets, "conntrack did not keep a flow for each packet");
            rate
        },
    );
    assert!(opened() - opened_before >= carried, "the MUX did not open a flow for each packet");
    let opening = nanoseconds(&mux, &mut at_mux, || unseen(&mut our_round));

    let [_, ceiling, _] = quartiles((0..FEW_ROUNDS).map(|_| {
        let round = at_mirror.send(ESTABLISHED, false);
        assert_eq!(round.unchanged, round.received);
        round.rate()
    }));
    println!("{:<32} {ceiling:>8.2}", "a program that only sends back");
    assert!(ceiling > 1.1 * ours.max(theirs), "the tester is too slow to tell a balancer's limit");
    for (name, tester) in [("southd", &at_mux), ("nftables", &at_nftables)] {
        let [busy, apart] =
            [&tester.busy, &tester.apart].map(|shares| 100.0 * quartiles(shares.iter().copied())[1]);
        println!(
            "{name} was busy {busy:.0}% of the time, and the tester took {apart:.0}% of the packets on its own processor."
        );
    }
    let (by_kernel, total) = (counter("PacketsByKernel"), counter("TotalPacketsIPv4"));
    println!("The MUX left {by_kernel} of its {total} packets to the kernel.\n");
    assert!(by_kernel < total / 100, "too many packets did not go by XDP");

    let floor = nanoseconds(&mirror, &mut at_mirror, || ESTABLISHED);
    for (name, time) in [
        ("The XDP program, for a packet of a known flow", steady),
        ("for one of a new flow", opening),
        ("the program that only sends back, timed in the same way", floor),
    ] {
        println!("{name:<60} {time:>5.0} ns");
    }
    println!();
    test_runs(&mux, &mut at_mux, &mut at_mirror);
    println!();
    memory(&mux);
}
