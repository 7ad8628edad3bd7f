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
fn all_say(lab: &FullLab, words: &[&str]) {
    for name in FullLab::NODES {
        eventually(&format!("{name} says {words:?}"), || lab.node(name).status().says(name, words));
    }
}

fn kill(lab: &mut FullLab, _: &str) -> Instant {
    lab.controller().stop(SIGKILL);
    lab.controller().start(&[]);
    Instant::now()
}

/// A fake controller begins a snapshot to each node, with only the node's own resource, and never commits it.
fn stall(lab: &mut FullLab, _: &str) -> Instant {
    let controller = lab.controller();
    controller.stop(SIGKILL);
    let fake = FakeController::listen(&lab.router, &controller.channel(), &controller.pki());
    let mut callers = FullLab::NODES.map(|_| {
        let mut connection = fake.accept();
        let own = &lab.goal.0[connection.hello["node"].as_str().expect("a node")];
        let put = json!({"type": "put", "resource": own});
        connection
            .say(&[json!({"type": "welcome", "version": 1}), json!({"type": "snapshot"}), put])
            .expect("a channel");
        connection
    });
    assert!(callers.iter_mut().all(|connection| connection.hear("keepAlive").is_some()));
    drop((fake, callers));
    controller.start(&[]);
    Instant::now()
}

fn silence(lab: &mut FullLab, _: &str) -> Instant {
    let chain = |hook, side| {
        format!("chain {hook} {{ type filter hook {hook} priority 0; tcp {side} 7640 drop; }}\n")
    };
    let rules = format!("table inet silence {{\n{}{}}}\n", chain("input", "dport"), chain("output", "sport"));
    lab.router.run(&format!("nft -f {}", lab.write_file("silence.nft", rules).display())).stdout();
    all_say(lab, &["Warning", "no controller since 20", "stays in force"]);
    eventually("the controller has noticed", || {
        let status = lab.controller().status();
        FullLab::NODES.iter().all(|name| status.says(name, &["has been away since"]))
    });
    lab.router.run("nft delete table inet silence").stdout();
    Instant::now()
}

fn restore(lab: &mut FullLab, _: &str) -> Instant {
    let (store, copy) = (lab.path("store/store.redb"), lab.path("copy.redb"));
    lab.controller().signal(nix::sys::signal::Signal::SIGSTOP);
    fs::copy(&store, &copy).expect("a copy");
    lab.controller().signal(nix::sys::signal::Signal::SIGCONT);
    let before = lab.goal.clone();
    lab.change(|goal| {
        goal.forward("web", 9, 9, json!({})).set_nic("web3", "dnsSettings/dnsServers", vec!["10.1.1.200"])
    });
    lab.goal = before;
    let controller = lab.controller();
    controller.stop(SIGTERM);
    fs::copy(&copy, &store).expect("a copy");
    controller.start(&[]);
    all_say(lab, &["is older than", "needs a new identity"]);
    controller.stop(SIGTERM);
    controller.start(&["--restored"]);
    Instant::now()
}

/// Replaces the certificate authority. Open channels would outlast that, so the controller is restarted. No agent is.
fn replace_authority(lab: &mut FullLab, _: &str) -> Instant {
    let controller = lab.controller();
    controller.stop(SIGTERM);
    fs::remove_file(controller.pki().join("ca.pem")).expect("an authority");
    Outcome::of(
        controller.command("pki").args(["init", "--name", "192.0.2.1", "--dir"]).arg(controller.pki()),
    )
    .stdout();
    controller.issue("operator", "--operator", "lab");
    controller.start(&[]);
    all_say(lab, &["CertificateNotTrusted", "not signed by an authority in ca.pem"]);
    for name in FullLab::NODES {
        controller.issue(&format!("tls-{name}"), "--node", &lab.node(name).node());
    }
    Instant::now()
}
