//! Tests that a connection finds its back end again, whatever happens to the MUXes and the pool.

use std::collections::BTreeSet;
use std::io::{Read, Write};

use nix::sys::signal::Signal;
use serde_json::json;
use southd_lab::fuzz::{self, Rng};
use southd_lab::*;

use crate::balancing::VIPS;

const CONNECTIONS: usize = 1000;
const MUXES: [&str; 3] = ["m1", "m2", "m3"];
const INTERNAL: [&str; 2] = ["10.1.1.100", "fd00:1::100"];
/// More than a pool needs to have its searches ordered by the Maglev permutations.
const BACKENDS: [&str; 11] = ["web1", "web2", "web3", "b4", "b5", "b6", "b7", "b8", "b9", "b10", "b11"];

fn join<'a>(goal: &'a mut Goal, nic: &str) -> &'a mut Goal {
    goal.leave(nic).join(nic, "web").join(nic, "inner")
}

/// A lab with `count` back ends, of which web1 and web2 are behind the public and the internal VIPs.
fn start_lab(count: usize, edit: impl FnOnce(&mut Goal) -> &mut Goal) -> MuxLab {
    let mut goal = MuxLab::goal();
    for (last, nic) in (10..).zip(&BACKENDS[3..count]) {
        goal.nic(
            nic,
            ["h1", "h2"][last % 2],
            "red",
            &[&format!("10.1.1.{last}"), &format!("fd00:1::{last}")],
        );
    }
    goal.internal_balancer("inner", "red", &INTERNAL);
    goal.forward("web", 80, 8080, json!({})).forward("inner", 80, 8080, json!({}));
    let lab = MuxLab::new(edit(join(join(&mut goal, "web1"), "web2")), Source::Files);
    lab.serve_whoami(&BACKENDS[..count], 8080);
    lab
}

/// Open connections, each with the name of its back end.
#[derive(Default)]
struct Held(Vec<(String, Echo)>);

impl Held {
    /// Opens connections to all four VIPs until there are `count`.
    fn fill(&mut self, lab: &MuxLab, count: usize) {
        let ways = VIPS.map(|vip| (&lab.client, vip)).into_iter();
        let ways = ways.chain(INTERNAL.map(|vip| (&**lab.vm("app"), vip))).cycle();
        for (client, vip) in ways.take(count - self.0.len()) {
            let (seen, stream) = client.whoami_tcp(&at(vip, 80));
            self.0.push((seen.name, stream));
        }
    }

    fn send(&self) {
        self.0.iter().for_each(|(_, stream)| (&stream.0).write_all(b"x").unwrap());
    }

    #[track_caller]
    fn receive(&self, after: &str) {
        for (name, Echo(stream)) in &self.0 {
            let read = { stream }.read_exact(&mut [0]);
            assert!(read.is_ok(), "after {after}, {stream:?} to {name} is broken: {read:?}");
        }
    }
}

fn forget_connections(mux: &Host) {
    Outcome::of(mux.southd("flows").args(["--clear", "--all"])).stdout();
}

/// The site under random changes.
struct Churn {
    lab: MuxLab,
    random: Rng,
    held: Held,
    members: BTreeSet<&'static str>,
    drained: BTreeSet<&'static str>,
}

impl Churn {
    /// Makes one change, and says which. web1 stays in rotation, and one MUX in service, so that new connections work.
    fn step(&mut self) -> String {
        let Self { lab, random, held, members, drained } = self;
        let (nic, name) = (fuzz::pick(random, &BACKENDS[1..]), fuzz::pick(random, &MUXES));
        let may_leave = drained.len() < MUXES.len() - 1;
        match random.u8(..40) {
            0..12 if members.insert(nic) => {
                lab.write(|goal| join(goal, nic));
                format!("{nic} has joined")
            }
            0..4 => {
                held.0.retain(|(backend, _)| backend != nic);
                members.remove(nic);
                lab.write(|goal| goal.leave(nic));
                format!("{nic} has left")
            }
            4..22 => {
                let weight = fuzz::pick(random, &[0, 0, 1, 50, 100, 400, 1000]);
                lab.write(|goal| goal.set_ips(nic, "loadBalancerWeight", weight));
                format!("{nic} has got the weight {weight}")
            }
            22..30 if drained.remove(name) => {
                Outcome::of(lab.mux(name).southd("drain").arg("--undo")).stdout();
                format!("{name} has returned")
            }
            22..30 if may_leave => {
                drained.insert(name);
                Outcome::of(&mut lab.mux(name).southd("drain")).stdout();
                format!("{name} was drained")
            }
            30 if may_leave && !drained.contains(name) => {
                let mux = lab.mux(name);
                mux.stop(Signal::SIGKILL);
                Outcome::of(&mut mux.southd("cleanup")).stdout();
                mux.start();
                format!("{name} was replaced")
            }
            31..34 => {
                let quota = fuzz::pick(random, &[10, 100_000]);
                lab.write(|goal| goal.set("/virtualNetworks/red", "quotas", json!({"connections": quota})));
                format!("the table of connections has shrunk or grown to {quota}")
            }
            34..36 => {
                lab.host("h1").empty("connections");
                "the client's host has forgotten its connections".into()
            }
            _ => {
                forget_connections(lab.mux(name));
                format!("{name} has forgotten its connections")
            }
        }
    }
}

#[test]
fn a_thousand_connections_outlast_two_hundred_random_changes() {
    let lab = start_lab(BACKENDS.len(), |goal| goal.mux("m3", "192.0.2.23"));
    lab.await_paths(&VIPS, 3);
    let (random, members) = (fuzz::random(), ["web1", "web2"].into());
    let mut churn = Churn { lab, random, held: Held::default(), members, drained: BTreeSet::new() };
    for step in 0..fuzz::rounds(200) {
        churn.held.fill(&churn.lab, CONNECTIONS);
        let change = churn.step();
        // The data meets the nodes while they are taking the change in.
        churn.held.send();
        churn.lab.settle();
        churn.lab.await_paths(&VIPS, MUXES.len() - churn.drained.len());
        churn.held.receive(&format!("step {step}, when {change}"));
    }
    let recovered =
        MUXES.map(|mux| churn.lab.mux(mux).status().counter("loadBalancers/web", "RecoveredFlows"));
    assert!(recovered.iter().sum::<u64>() > 0, "no connection needed a search");
}

#[test]
fn a_pool_grows_and_a_mux_is_lost_under_nvgre() {
    let mut lab = start_lab(3, crate::nvgre::in_nvgre);
    lab.await_paths(&VIPS, 2);
    let mut held = Held::default();
    held.fill(&lab, 200);
    lab.change(|goal| join(goal, "web3"));
    Outcome::of(&mut lab.mux("m1").southd("drain")).stdout();
    lab.await_paths(&VIPS, 1);
    lab.host("h1").empty("connections");
    held.send();
    held.receive("the drain");
    assert!(lab.mux("m2").status().counter("loadBalancers/web", "RecoveredFlows") > 0);

    // A connection that no back end has gets its reset, and does not go round for ever.
    lab.change(|goal| goal.leave("web2"));
    let (_, orphan) = held.0.iter().find(|(name, _)| name == "web2").unwrap();
    (&orphan.0).write_all(b"x").unwrap();
    assert_eq!((&orphan.0).read(&mut [0]).unwrap_err().kind(), std::io::ErrorKind::ConnectionReset);
}
