//! Faults in which a machine dies and a spare takes over. They need `FaultLab::with_spares`.

use std::time::Instant;

use nix::sys::signal::Signal::SIGKILL;

use super::{Fault, lossy};
use crate::{FullLab, Outcome, VIP, eventually};

pub const FAILOVER: &[Fault] = &[
    lossy("Its machine dies, and BFD tells the router", &["m1"], kill_mux),
    lossy("Its machine dies, and a spare takes over", &["g1"], |region, _| lose_gateway(region, true)),
    lossy("It is cut off, and returns just after the move", &["g1"], |region, _| lose_gateway(region, false)),
];

fn kill_mux(region: &mut FullLab, name: &str) -> Instant {
    let mux = region.node(name);
    region.await_paths(&VIP, 2);
    eventually("BFD is up", || region.bird.is_bfd_up("192.0.2.21"));
    region.router.ip(&format!("link set {} nomaster", mux.router_port()));
    mux.stop(SIGKILL);
    region.await_paths(&VIP, 1);
    region.router.ip(&format!("link set {} master rack", mux.router_port()));
    mux.start();
    Instant::now()
}

/// Kills the gateway that has the tenant, and brings it back after the move. Unless it reboots, it comes back with its
/// tenants' namespaces.
fn lose_gateway(region: &mut FullLab, reboots: bool) -> Instant {
    let home = || {
        region.controller().get("/virtualGateways/red/networkConnections/a")["properties"]["gateway"].take()
    };
    let before = home();
    let gateway =
        region.node(before["resourceRef"].as_str().expect("a gateway").trim_start_matches("/gateways/"));
    gateway.die(&region.router);
    if reboots {
        Outcome::of(&mut gateway.southd("cleanup")).stdout();
    }
    eventually("the tenant moves", || home() != before);
    gateway.revive(&region.router);
    Instant::now()
}
