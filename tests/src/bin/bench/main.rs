//! `make bench`: southd beside what the kernel offers for the same job. `docs/benchmarks.md` has the method.

mod balancers;
mod mux;
mod overlay;
mod processors;
mod report;
mod tester;

use std::process::ExitCode;

fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    match arguments.join(" ").as_str() {
        "overlay" => overlay::run(),
        "mux" => mux::run(),
        "" => {
            overlay::run();
            println!();
            mux::run();
        }
        other => {
            eprintln!("bench: there is no benchmark {other:?}; there are overlay and mux");
            return ExitCode::from(2);
        }
    }
    ExitCode::SUCCESS
}
