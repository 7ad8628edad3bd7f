//! Faults in which a machine dies and a spare takes over. They need `FaultLab::with_spares`.

use std::time::Instant;

use nix::sys::signal::Signal::SIGKILL;

use super::{Fault, lossy};
use crate::{FullLab, Outcome, VIP, eventually};

pub const FAILOVER: &[Fault] = &[
    lossy("Its machine dies, and BFD tells the router", &["m1"], kill_mux),
    lossy("Its machine dies, and a spare takes over", &["g1"], |lab, _| lose_gateway(lab, true)),
    lossy("It is cut off, and returns just after the move", &["g1"], |lab, _| lose_gateway(lab, false)),
];

fn kill_mux(lab: &mut FullLab, name: &str) -> Instant {
    let mux = lab.node(name);
    lab.await_paths(&VIP, 2);
    eventually("BFD is up", || lab.bird.is_bfd_up("192.0.2.21"));
    lab.router.ip(&format!("link set {} nomaster", mux.router_port()));
    mux.stop(SIGKILL);
    lab.await_paths(&VIP, 1);
    lab.router.ip(&format!("link set {} master rack", mux.router_port()));
    mux.start();
    Instant::now()
}

/// Kills the gateway that has the tenant, and brings it back after the move. Unless it reboots, it comes back with its
/// tenants' namespaces.
fn lose_gateway(lab: &mut FullLab, reboots: bool) -> Instant {
    let home =
        || lab.controller().get("/virtualGateways/red/networkConnections/a")["properties"]["gateway"].take();
    let before = home();
    let gateway =
        lab.node(before["resourceRef"].as_str().expect("a gateway").trim_start_matches("/gateways/"));
    gateway.die(&lab.router);
    if reboots {
        Outcome::of(&mut gateway.southd("cleanup")).stdout();
    }
    eventually("the tenant moves", || home() != before);
    gateway.revive(&lab.router);
    Instant::now()
}
