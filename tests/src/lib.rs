//! The lab: routers, hosts and VMs as network namespaces, with the real binaries running in them.
//!
//! A test starts from one of four topologies: [`HostLab`], [`MuxLab`], [`GatewayLab`] or [`FullLab`]. It describes what
//! it wants in a [`Goal`], sends real traffic, and waits for results with [`eventually`] or a [`DropCounter`].
//!
//! The lab has no link to the machine's own network, and knows southd only as a user does. It needs root. It serves
//! tests, the demo and benchmarks, so a step that fails panics.

pub mod faults;
pub mod fuzz;
pub mod goal;
pub mod model;

mod api;
mod attempt;
mod authority;
mod bgp;
mod capture;
mod compat;
mod controller;
mod drop_counter;
mod etcd;
mod fake_agent;
mod fake_controller;
mod frames;
mod full_lab;
mod gateway_lab;
mod goal_applications;
mod goal_balancing;
mod goal_gateways;
mod goal_large;
mod goal_ports;
mod goal_tags;
mod host;
mod host_lab;
mod http_load;
mod lab;
mod leaf_spine;
mod load;
mod maps;
mod mux_lab;
mod namespace;
pub mod packets;
mod rates;
mod raw_capture;
mod shaper;
mod status;
mod stopwatch;
mod strongswan;
mod systemd_container;
mod tap;
mod traffic;
mod vm;
mod web_server;
mod whoami;
mod wiring;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

pub use api::{Answer, Api};
pub use attempt::Attempt;
pub use authority::Authority;
pub use bgp::{BgpRouter, Daemon, Neighbor};
pub use capture::Capture;
#[expect(deprecated)]
pub use compat::{
    Caller, Cloud, Frontier, GLANCE, Greeting, Impostor, Machine, Numbered, PATIENCE, Puppet, Region, Site,
    Tapped, Wiretap,
};
pub use controller::Controller;
pub use drop_counter::DropCounter;
pub use etcd::Etcd;
pub use fake_agent::FakeAgent;
pub use fake_controller::{AgentConnection, FakeController};
pub use frames::{Frame, join_datagrams};
pub use full_lab::{CLOSED, FullLab, OPEN, VIP};
pub use gateway_lab::{BRANCH, GatewayLab};
pub use goal::Goal;
pub use goal_gateways::{GATEWAY_ASN, SITE_ASN, TENANT_ASN};
pub use goal_tags::tag_links;
pub use host::Host;
pub use host_lab::{HostLab, Source};
pub use http_load::HttpLoad;
pub use lab::Lab;
pub use leaf_spine::LeafSpine;
pub use load::{Load, Loss, Path as TrafficPath};
pub use mux_lab::{CLIENT, MUX_ASN, MuxLab, ROUTER_ASN};
pub use namespace::{Namespace, Outcome, Process, enter};
pub use raw_capture::{CapturedFrames, RawCapture};
pub use shaper::{ShapedStream, Shaper};
pub use status::Status;
pub use stopwatch::Stopwatch;
pub use strongswan::Strongswan;
pub use systemd_container::SystemdContainer;
pub use tap::TAP_THREAD;
pub use traffic::{Echo, NumberedDatagrams, at, receive};
pub use vm::{Attachment, Vm};
pub use web_server::{WebServer, server_tls};
pub use whoami::Whoami;
pub use wiring::{TENANT_VLAN, Wiring};

/// How long something that should happen may take on a busy machine.
pub const TIMEOUT: Duration = Duration::from_secs(30);
/// How long a condition of [`eventually`] waits for the answer to one packet. Its end proves nothing.
pub const POLL_TIMEOUT: Duration = Duration::from_millis(400);

/// Waits until `condition` holds, and panics if it does not within [`TIMEOUT`].
#[track_caller]
pub fn eventually(what: &str, condition: impl FnMut() -> bool) {
    eventually_within(TIMEOUT, what, condition);
}

/// Waits like [`eventually`], for something that takes longer.
#[track_caller]
pub fn eventually_within(timeout: Duration, what: &str, mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < timeout, "timed out waiting until {what}");
        // Most conditions start a process, so a long wait asks less often.
        std::thread::sleep(
            (started.elapsed() / 8).clamp(Duration::from_millis(25), Duration::from_millis(250)),
        );
    }
}

/// The path of one of the workspace's binaries, built with the same profile as the caller.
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

/// The path of a file in `examples/`.
pub fn example(name: &str) -> PathBuf {
    source("examples").join(name)
}

/// Where `make test-packages` has unpacked Debian's kernel.
pub fn guest_kernel() -> PathBuf {
    let path = binary("southd").ancestors().nth(2).expect("cargo's directory").join("guest");
    assert!(path.join("ready").exists(), "there is no kernel in {path:?}; run `make test-packages`");
    path
}

/// A shell command that gives a private mount namespace the programs of Debian 13, and none of this machine's.
pub fn switch_to_debian_13() -> String {
    let path = guest_kernel().with_file_name("debian13");
    assert!(path.join("ready").exists(), "there is nothing in {path:?}; run `make test-packages`");
    format!("mount -n --bind {:?} /usr", path.join("usr"))
}

/// The path of a directory of sample files from other projects, under `SOUTHD_SAMPLES`. If that variable is not set, it
/// prints that the test is skipped and gives `None`.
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
