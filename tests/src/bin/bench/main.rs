//! `make bench`: southd beside what the kernel offers for the same job. `docs/benchmarks.md` has the method.

mod balancers;
mod controller;
mod gateway;
mod mux;
mod overlay;
mod ports;
mod processors;
mod report;
mod tester;

use std::process::ExitCode;

fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    match arguments.join(" ").as_str() {
        "overlay" => overlay::run(),
        "ports" => ports::run(),
        "mux" => mux::run(),
        "gateway" => gateway::run(),
        "controller" => controller::run(),
        "" => {
            overlay::run();
            println!();
            ports::run();
            println!();
            mux::run();
            println!();
            gateway::run();
            println!();
            controller::run();
        }
        other => {
            eprintln!(
                "bench: there is no benchmark {other:?}; there are overlay, ports, mux, gateway and controller"
            );
            return ExitCode::from(2);
        }
    }
    ExitCode::SUCCESS
}
