//! Faults of an agent's process and of its files: kills, upgrades, a damaged goal, a full disk and a flood of flows.

use std::fs;
use std::net::UdpSocket;
use std::process::Command;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal::{self, SIGKILL, SIGTERM};

use super::{EACH_ROLE, Fault};
use crate::full_lab::{OPEN, VIP};
use crate::{FullLab, Host, Outcome, binary, eventually};

const SMALL_TABLE: u16 = 512;

pub const PROCESS: &[Fault] = &[
    lossless("The agent is restarted", |lab, node| restart(lab.node(node), SIGTERM)),
    lossless("It is killed", |lab, node| restart(lab.node(node), SIGKILL)),
    lossless("It is upgraded to other map layouts", |lab, node| replace(lab.node(node), VARIANT)),
    lossless("It is rolled back", |lab, node| replace(lab.node(node), "southd")),
    lossless("It is killed during upgrades and rollbacks", interrupt_upgrades),
    lossless("It is killed while its goal changes", kill_during_changes),
    lossless("Its saved goal is damaged, and the controller is away", damage_state),
    lossless("Its disk is full", fill_disk),
    lossless("Ten times its flow table's size in new flows", flood),
];

/// The build of the agent that has other map layouts, as a name for `binary`.
pub const VARIANT: &str = "examples/southd-variant";

const fn lossless(name: &'static str, inject: fn(&mut FullLab, &str) -> Instant) -> Fault {
    Fault { name, nodes: EACH_ROLE, is_lossless: true, inject }
}

fn restart(node: &Host, signal: Signal) -> Instant {
    node.stop(signal);
    node.start();
    Instant::now()
}

fn replace(node: &Host, build: &str) -> Instant {
    let before = node.pins();
    node.install(&binary(build));
    let started = restart(node, SIGTERM);
    node.settle();
    let after = node.pins();
    let kept = after.iter().filter(|pin| before.contains(pin)).count();
    assert!(after.len() == before.len() && kept < after.len() / 4, "from {before:?} to {after:?}");
    started
}

/// Kills each build as soon as it has made its maps beside the other build's, or a little later.
fn interrupt_upgrades(lab: &mut FullLab, node: &str) -> Instant {
    let (node, pins) = (lab.node(node), lab.node(node).pins().len());
    node.stop(SIGTERM);
    for (build, delay) in [(VARIANT, 0), (VARIANT, 300), ("southd", 600)] {
        node.install(&binary(build));
        node.start();
        eventually("it has begun", || delay > 0 || node.pins().len() > pins);
        std::thread::sleep(Duration::from_millis(delay));
        node.stop(SIGKILL);
    }
    node.start();
    let started = Instant::now();
    node.settle();
    assert_eq!(node.pins().len(), pins);
    started
}

/// Makes a change that every role must apply, and that affects none of the streams.
fn churn(lab: &mut FullLab, number: u16) {
    lab.write(|goal| {
        goal.forward("web", 9, number, serde_json::json!({}));
        goal.set_nic("web3", "dnsSettings/dnsServers", vec![format!("10.1.1.{}", 200 + number % 50)])
    });
}

fn kill_during_changes(lab: &mut FullLab, name: &str) -> Instant {
    for number in 1..=3 {
        churn(lab, number);
        std::thread::sleep(Duration::from_millis(u64::from(number - 1) * 3));
        restart(lab.node(name), SIGKILL);
        eventually("it answers", || !lab.node(name).status().state(name).is_empty());
        assert!(!lab.node(name).directory("state").join("goal.jsonl.unreadable").exists());
    }
    Instant::now()
}

/// Changes an address in the saved goal by one digit, so that the file still parses and only its checksum is wrong.
fn damage_state(lab: &mut FullLab, name: &str) -> Instant {
    let (node, file) = (lab.node(name), lab.node(name).directory("state").join("goal.jsonl"));
    node.stop(SIGTERM);
    fs::write(&file, fs::read_to_string(&file).expect("a saved goal").replace("10.1.1.4", "10.1.1.9"))
        .expect("a file");
    node.run("ip route add unreachable 192.0.2.1").stdout();
    node.start();
    eventually("it says so", || {
        node.status().says(name, &["has no goal", "damaged", "goal.jsonl.unreadable"])
    });
    node.run("ip route delete unreachable 192.0.2.1").stdout();
    fs::remove_file(file.with_extension("jsonl.unreadable")).expect("the file that was set aside");
    Instant::now()
}

fn fill_disk(lab: &mut FullLab, name: &str) -> Instant {
    // The disk is mounted under the lab's own mount point, so that it is removed with the lab.
    let (disk, state) = (lab.path(format!("bpf/disk-{name}")), lab.node(name).directory("state"));
    if !disk.exists() {
        lab.node(name).stop(SIGTERM);
        fs::create_dir(&disk).expect("a mount point");
        Outcome::of(Command::new("mount").args(["-t", "tmpfs", "-o", "size=1m", "disk"]).arg(&disk)).stdout();
        Outcome::of(Command::new("cp").arg("-aT").arg(&state).arg(&disk)).stdout();
        fs::remove_dir_all(&state).and_then(|()| std::os::unix::fs::symlink(&disk, &state)).expect("a link");
        lab.node(name).start();
        lab.settle();
    }
    fs::write(disk.join("filler"), vec![0; 1 << 20]).expect_err("a full disk");
    let mut number = 10;
    // The file's last page may have room for a change or two.
    eventually("it says so", || {
        number += 1;
        churn(lab, number);
        lab.node(name).status().says(name, &["Warning", "No space left", "older goal"])
    });
    restart(lab.node(name), SIGKILL);
    eventually("it answers", || lab.node(name).status().says(name, &["No space left"]));
    assert!(!state.join("goal.jsonl.unreadable").exists());
    fs::remove_file(disk.join("filler")).expect("the filler");
    let freed = Instant::now();
    churn(lab, 1);
    freed
}

/// Opens ten times as many flows as the table holds. Each gets two packets, as a MUX remembers a flow from its second.
fn flood(lab: &mut FullLab, name: &str) -> Instant {
    let node = lab.node(name);
    node.resize_flows(Some(SMALL_TABLE.into()));
    let (sender, to) = match name {
        "m1" => (&lab.client, (VIP[0], OPEN + 1)),
        "h1" => (&**lab.vm("app"), ("10.1.1.6", OPEN + 1)),
        _ => (&lab.branch, ("10.1.1.6", OPEN + 1)),
    };
    sender.enter(|| {
        for socket in
            (20_000..).take(10 * usize::from(SMALL_TABLE)).flat_map(|port| UdpSocket::bind(("0.0.0.0", port)))
        {
            (0..2).for_each(|_| drop(socket.send_to(&[], to)));
        }
    });
    let (ended, status) = (Instant::now(), node.status());
    match name {
        "m1" => assert!(status.counter(name, "DroppedFlowEntriesIPv4") > 0),
        "h1" => assert!(status.counter("app", "DropFlowLimitOut") > 0),
        // A gateway has no ACL here, so the flows that do not fit pass untracked.
        _ => assert_eq!(status.counter(name, "ActiveFlows"), u64::from(SMALL_TABLE / 2)),
    }
    // Other ports still have room.
    lab.vm("web3").connect(&crate::at("10.1.1.4", OPEN));
    lab.client.connect(&crate::at(VIP[0], OPEN));
    lab.branch.connect(&crate::at("10.1.1.4", OPEN));
    let spared = Instant::now();
    node.resize_flows(None);
    ended + spared.elapsed()
}
