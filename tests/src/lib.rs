//! The lab: routers, hosts and VMs as network namespaces, with the real binaries running in them.
//!
//! It has no link to the machine's own network, and knows southd only as a user does. It needs root.
//! A step that fails panics, as it is for tests, the demo and benchmarks.

pub mod faults;
pub mod fuzz;
pub mod goal;
pub mod model;

mod api;
mod bgp;
mod capture;
mod cloud;
mod controller;
mod etcd;
mod frames;
mod frontier;
mod goal_balancing;
mod goal_gateways;
mod goal_large;
mod goal_ports;
mod greeting;
mod host;
mod impostor;
mod lab;
mod load;
mod machine;
mod maps;
mod namespace;
mod puppet;
mod rates;
mod region;
mod site;
mod status;
mod strongswan;
mod tap;
mod traffic;
mod vm;
mod wiretap;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

pub use api::{Answer, Api};
pub use bgp::{BgpRouter, Daemon, Neighbor};
pub use capture::Capture;
pub use cloud::{CLIENT, Cloud, MUX_ASN, ROUTER_ASN};
pub use controller::Controller;
pub use etcd::Etcd;
pub use frames::{Frame, join_datagrams};
pub use frontier::{BRANCH, Frontier};
pub use goal::Goal;
pub use goal_gateways::{GATEWAY_ASN, SITE_ASN, TENANT_ASN};
pub use greeting::Greeting;
pub use host::Host;
pub use impostor::{Caller, Impostor};
pub use lab::Lab;
pub use machine::Machine;
pub use namespace::{Namespace, Outcome, Process, enter};
pub use puppet::Puppet;
pub use region::{CLOSED, OPEN, Region, VIP};
pub use site::{Site, Source};
pub use status::Status;
pub use strongswan::Strongswan;
pub use traffic::{Echo, Numbered, at, receive};
pub use vm::{Attachment, Vm};
pub use wiretap::{Tapped, Wiretap};

/// How long something that should happen may take on a busy machine.
pub const PATIENCE: Duration = Duration::from_secs(30);
/// How long to look for something that should not happen.
pub const GLANCE: Duration = Duration::from_millis(400);

/// Waits until `condition` holds.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < PATIENCE, "timed out waiting until {what}");
        // Most conditions start a process, so a long wait asks less often.
        std::thread::sleep(
            (started.elapsed() / 8).clamp(Duration::from_millis(25), Duration::from_millis(250)),
        );
    }
}

/// A binary of the workspace, built with the same profile as the caller.
pub fn binary(name: &str) -> PathBuf {
    let own = std::env::current_exe().expect("the path of this program");
    let mut candidates = own.ancestors().skip(1).take(2).map(|directory| directory.join(name));
    candidates
        .find(|path| path.is_file())
        .unwrap_or_else(|| panic!("{name} is not built; run `make test-build`"))
}

/// A path in the checkout.
pub fn source(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name(path)
}

/// A file of `examples/`.
pub fn example(name: &str) -> PathBuf {
    source("examples").join(name)
}

/// Where `make test-packages` has unpacked Debian's kernel.
pub fn guest_kernel() -> PathBuf {
    let path = binary("southd").ancestors().nth(2).expect("cargo's directory").join("guest");
    assert!(path.join("ready").exists(), "there is no kernel in {path:?}; run `make test-packages`");
    path
}

/// A part of the samples that others wrote. Without `SOUTHD_SAMPLES` it says that the test is skipped.
pub fn samples(name: &str) -> Option<PathBuf> {
    let Some(root) = std::env::var_os("SOUTHD_SAMPLES") else {
        let test = std::thread::current().name().unwrap_or_default().to_owned();
        // Unlike eprintln, this is not hidden for a test that passes.
        writeln!(std::io::stderr(), "SKIPPED {test}: SOUTHD_SAMPLES does not name the samples")
            .expect("a warning");
        return None;
    };
    let path = Path::new(&root).join(name);
    assert!(path.exists(), "SOUTHD_SAMPLES is set, and {path:?} is missing");
    Some(path)
}
