//! Compiles the benchmark's packet generator.

use std::env;
use std::error::Error;
use std::path::Path;
use std::process::Command;

const SOURCE: &str = "src/bin/bench/tester.c";

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed={SOURCE}");
    println!("cargo::rerun-if-env-changed=CLANG");
    let clang = env::var("CLANG").unwrap_or_else(|_| "clang".into());
    let status = Command::new(&clang)
        .args(["-target", "bpf", "-mcpu=v3", "-O2", "-g", "-Wall", "-Werror", "-fno-strict-aliasing"])
        // Debian keeps <asm/types.h> in a directory per architecture, which the BPF target does not search.
        .arg(format!("-I/usr/include/{}-linux-gnu", env::consts::ARCH))
        .args(["-c", SOURCE, "-o"])
        .arg(Path::new(&env::var("OUT_DIR")?).join("tester.o"))
        .status()
        .map_err(|error| format!("cannot run {clang}: {error}; `make tools` installs it"))?;
    if status.success() { Ok(()) } else { Err(format!("{clang} failed to compile {SOURCE}").into()) }
}
