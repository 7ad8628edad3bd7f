//! Faults of the controller, of its store, and of the link to it.

use std::fs;
use std::time::Instant;

use nix::sys::signal::Signal::{SIGKILL, SIGTERM};
use serde_json::json;

use super::{ALL, Fault};
use crate::{FakeController, FullLab, Outcome, eventually};

pub const CONTROL: &[Fault] = &[
    lossless("The controller is killed", kill),
    lossless("It stalls in a snapshot", stall),
    lossless("The link to it swallows packets", silence),
    lossless("Its store is put back from a copy", restore),
    lossless("Its authority is replaced", replace_authority),
];

const fn lossless(name: &'static str, inject: fn(&mut FullLab, &str) -> Instant) -> Fault {
    Fault { name, nodes: ALL, is_lossless: true, inject }
}

#[track_caller]
fn all_say(region: &FullLab, words: &[&str]) {
    for name in FullLab::NODES {
        eventually(&format!("{name} says {words:?}"), || region.node(name).status().says(name, words));
    }
}

fn kill(region: &mut FullLab, _: &str) -> Instant {
    region.controller().stop(SIGKILL);
    region.controller().start(&[]);
    Instant::now()
}

/// A fake controller begins a snapshot to each node, with only the node's own resource, and never commits it.
fn stall(region: &mut FullLab, _: &str) -> Instant {
    let controller = region.controller();
    controller.stop(SIGKILL);
    let impostor = FakeController::listen(&region.router, &controller.channel(), &controller.pki());
    let mut callers = FullLab::NODES.map(|_| {
        let mut caller = impostor.accept();
        let own = &region.goal.0[caller.hello["node"].as_str().expect("a node")];
        let put = json!({"type": "put", "resource": own});
        caller
            .say(&[json!({"type": "welcome", "version": 1}), json!({"type": "snapshot"}), put])
            .expect("a channel");
        caller
    });
    assert!(callers.iter_mut().all(|caller| caller.hear("keepAlive").is_some()));
    drop((impostor, callers));
    controller.start(&[]);
    Instant::now()
}

fn silence(region: &mut FullLab, _: &str) -> Instant {
    let chain = |hook, side| {
        format!("chain {hook} {{ type filter hook {hook} priority 0; tcp {side} 7640 drop; }}\n")
    };
    let rules = format!("table inet silence {{\n{}{}}}\n", chain("input", "dport"), chain("output", "sport"));
    region.router.run(&format!("nft -f {}", region.lab.write("silence.nft", rules).display())).stdout();
    all_say(region, &["Warning", "no controller since 20", "stays in force"]);
    eventually("the controller has noticed", || {
        let status = region.controller().status();
        FullLab::NODES.iter().all(|name| status.says(name, &["has been away since"]))
    });
    region.router.run("nft delete table inet silence").stdout();
    Instant::now()
}

fn restore(region: &mut FullLab, _: &str) -> Instant {
    let (store, copy) = (region.lab.path("store/store.redb"), region.lab.path("copy.redb"));
    region.controller().signal(nix::sys::signal::Signal::SIGSTOP);
    fs::copy(&store, &copy).expect("a copy");
    region.controller().signal(nix::sys::signal::Signal::SIGCONT);
    let before = region.goal.clone();
    region.change(|goal| {
        goal.forward("web", 9, 9, json!({})).set_nic("web3", "dnsSettings/dnsServers", vec!["10.1.1.200"])
    });
    region.goal = before;
    let controller = region.controller();
    controller.stop(SIGTERM);
    fs::copy(&copy, &store).expect("a copy");
    controller.start(&[]);
    all_say(region, &["is older than", "needs a new identity"]);
    controller.stop(SIGTERM);
    controller.start(&["--restored"]);
    Instant::now()
}

/// Replaces the certificate authority. Open channels would outlast that, so the controller is restarted. No agent is.
fn replace_authority(region: &mut FullLab, _: &str) -> Instant {
    let controller = region.controller();
    controller.stop(SIGTERM);
    fs::remove_file(controller.pki().join("ca.pem")).expect("an authority");
    Outcome::of(
        controller.command("pki").args(["init", "--name", "192.0.2.1", "--dir"]).arg(controller.pki()),
    )
    .stdout();
    controller.issue("operator", "--operator", "lab");
    controller.start(&[]);
    all_say(region, &["CertificateNotTrusted", "not signed by an authority in ca.pem"]);
    for name in FullLab::NODES {
        controller.issue(&format!("tls-{name}"), "--node", &region.node(name).node());
    }
    Instant::now()
}
