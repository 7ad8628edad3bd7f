//! Tests of changes that come faster than an agent applies them.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use nix::sys::signal::Signal;
use serde_json::json;
use southd_lab::*;

use super::{Metrics, allowing, one_host_goal};

#[test]
fn a_goal_that_keeps_changing_is_still_applied() {
    let lab = HostLab::new(&one_host_goal(), Attachment::Veth);
    lab.vm("blue2").serve(7);
    lab.vm("blue1").connect("10.1.2.4:7");
    let (mut goal, is_done) = (lab.goal.clone(), AtomicBool::new(false));
    // It takes longer to parse than the pause between two writes.
    goal.acl("blue", "Deny", &allowing(500)).attach_acl("blue2", "blue");
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for number in (0..4000).take_while(|_| !is_done.load(Ordering::Relaxed)) {
                goal.acl("unused", "Deny", &[format!("r {} Inbound Allow TCP * * 1", 100 + number)]);
                std::fs::write(lab.path("goal.json"), goal.to_json()).unwrap();
                std::thread::sleep(Duration::from_millis(10));
            }
        });
        eventually("the ACL is in force", || {
            lab.vm("blue1").attempt_connection("10.1.2.4:7");
            lab.counter("blue2", "DropAclDefaultIn") > 0
        });
        lab.drops("blue2", "DropAclDefaultIn").connection(lab.vm("blue1"), "10.1.2.4:7");
        // A file that is read between its truncation and its write would be an empty goal.
        lab.vm("red2").serve(7);
        let numbered = NumberedDatagrams::start(lab.vm("red1"), "10.1.2.4:7");
        let revision = || Metrics::of(lab.host("h1")).value("southd_goal_revision");
        let first = revision();
        eventually("later ones are too", || revision() >= first + 3);
        is_done.store(true, Ordering::Relaxed);
        assert_eq!(numbered.finish().1, 0);
    });
}

#[test]
fn a_thousand_commits_and_the_health_behind_them_take_a_mux_a_few_steps() {
    let mut goal = MuxLab::goal();
    goal.0.remove("/loadBalancerMuxes/m2");
    let lab = MuxLab::new(goal.forward("web", 80, 8080, json!({})), Source::Controller);
    lab.serve_whoami(&["web1", "web2"], 8080);
    let (controller, m1) = (lab.controller(), lab.mux("m1"));
    controller.stop(Signal::SIGTERM);
    let mut connection = {
        let fake = FakeController::listen(&lab.router, &controller.channel(), &controller.pki());
        std::iter::repeat_with(|| fake.accept()).find(|it| it.hello["node"] == m1.node()).unwrap()
    };
    let put = |resource: &serde_json::Value| json!({"type": "put", "resource": resource});
    let commit = |revision: u64| json!({"type": "commit", "store": "other", "revision": revision});
    let snapshot =
        [json!({"type": "snapshot"})].into_iter().chain(goal.0.values().map(put)).chain([commit(1)]);
    connection.say(&Vec::from_iter(snapshot)).unwrap();
    eventually("it has the snapshot", || Metrics::of(m1).value("southd_goal_revision") == 1);
    lab.await_paths(&VIP, 1);
    assert_eq!(lab.client.responders(&at(VIP[0], 80), 20), ["web1", "web2"]);

    let steps = || Metrics::of(m1).value("southd_reconciles_total");
    let (before, mut lines) = (steps(), Vec::new());
    for revision in 2..=1001 {
        lines.extend([
            put(&json!({"resourceRef": format!("/accessControlLists/{revision}")})),
            commit(revision),
        ]);
    }
    let dead = ["10.1.1.5", "fd00:1::5"].map(|address| {
        json!({"resourceRef": "/loadBalancers/web", "nic": "/networkInterfaces/web2", "address": address, "failure": "dead"})
    });
    lines.push(json!({"type": "health", "servers": {"/servers/h2": {"backends": dead}}}));
    connection.say(&lines).unwrap();
    eventually("web2 has left rotation", || lab.client.responders(&at(VIP[0], 80), 20) == ["web1"]);
    eventually("it has them all", || Metrics::of(m1).value("southd_goal_revision") == 1001);
    // Each step takes at least one TLS record, of which there are under 20.
    assert!(steps() - before < 50, "{}", steps() - before);
}
