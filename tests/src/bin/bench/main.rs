//! `make bench`: measures southd against the kernel, OVN and BIRD doing the same job. `docs/reference/performance.md`
//! has the method.

mod application_gateway;
mod balancers;
mod bgp;
mod burst;
mod controller;
mod convergence;
mod faults;
mod gateway;
mod growth;
mod growth_controller;
mod lock;
mod mux;
mod overlay;
mod ovn;
mod ports;
mod processors;
mod report;
mod scale;
mod security_groups;
mod small_site;
mod tester;
mod traffic;

use std::process::ExitCode;

const PARTS: [(&str, fn()); 16] = [
    ("overlay", overlay::run),
    ("ports", ports::run),
    ("security-groups", security_groups::run),
    ("mux", mux::run),
    ("convergence", convergence::run),
    ("growth", growth::run),
    ("burst", burst::run),
    ("bgp", bgp::run),
    ("gateway", gateway::run),
    ("application-gateway", application_gateway::run),
    ("small-site", small_site::run),
    ("controller", controller::run),
    ("growth-controller", growth_controller::run),
    ("lock", lock::run),
    ("faults", faults::run),
    ("scale", scale::run),
];

fn main() -> ExitCode {
    let wanted = std::env::args().skip(1).collect::<Vec<_>>().join(" ");
    let parts: Vec<_> = PARTS.into_iter().filter(|(name, _)| wanted.is_empty() || *name == wanted).collect();
    if parts.is_empty() {
        eprintln!(
            "bench: there is no benchmark {wanted:?}; there are {}",
            PARTS.map(|part| part.0).join(", ")
        );
        return ExitCode::from(2);
    }
    for (_, run) in parts {
        run();
        println!();
    }
    ExitCode::SUCCESS
}
