//! Tests of upgrades from each release's own agent, and of rollbacks: the saved goal and the pinned maps carry over.

use std::io::Write;
use std::path::{Path, PathBuf};

use nix::sys::signal::Signal;
use serde_json::json;
use southd_lab::*;

const INTERNAL: &str = "10.1.1.100";

/// What `tests/releases/build-agents.sh` has built. It cannot without the repository's history.
fn released_agents() -> Vec<PathBuf> {
    let built = guest_kernel().with_file_name("releases");
    let releases = source("tests/releases").read_dir().unwrap().map(|entry| entry.unwrap());
    let versions =
        releases.filter(|entry| entry.path().join("commit").exists()).map(|entry| entry.file_name());
    let (agents, absent): (Vec<_>, Vec<_>) =
        versions.map(|version| built.join(version).join("southd")).partition(|agent| agent.exists());
    for agent in &absent {
        assert!(built.exists(), "{agent:?} is not built; run `make test-build`");
        // Unlike eprintln, this is not hidden for a test that passes.
        let notice = format!("SKIPPED the takeover from {agent:?}: its commit is not in this copy\n");
        std::io::stderr().write_all(notice.as_bytes()).unwrap();
    }
    assert!(agents.len() + absent.len() > 0);
    agents
}

fn goal() -> Goal {
    let mut goal = MuxLab::goal();
    goal.0.remove("/loadBalancerMuxes/m2");
    goal.acl("guard", "Deny", &["open 100 Inbound Allow All * * 8080"]).attach_acl("web1", "guard");
    goal.route("red", &[0], &["10.1.1.6/32 None"]).internal_balancer("inner", "red", &[INTERNAL]);
    goal.leave("web2").join("web1", "inner").snat("web");
    goal.forward("web", 80, 8080, json!({})).forward("inner", 80, 8080, json!({}));
    goal
}

/// With a release's agent on h1 and m1, which begins on a clean machine.
fn lab_with(release: &Path, source: Source) -> MuxLab {
    let lab = MuxLab::new(&goal(), source);
    for node in [lab.host("h1"), lab.mux("m1")] {
        node.stop(Signal::SIGTERM);
        Outcome::of(&mut node.southd("cleanup")).stdout();
        node.install(release);
        node.start();
    }
    lab.settle();
    lab.serve_whoami(&["web1", "web2"], 8080);
    lab.await_paths(&VIP, 1);
    lab
}

fn take_over_from(release: &Path) {
    let mut lab = lab_with(release, Source::Files);
    lab.client.serve(7);
    let ways =
        [(&lab.client, at(VIP[0], 80)), (&lab.client, at(VIP[1], 80)), (lab.vm("app"), at(INTERNAL, 80))];
    let mut held: Vec<_> =
        ways.iter().flat_map(|(from, to)| (0..30).map(|_| from.whoami_tcp(to).1)).collect();
    held.push(lab.vm("web1").connect(&at(CLIENT[0], 7)));
    // Only the flow tables now keep half of them from the new back end.
    lab.change(|goal| goal.join("web2", "web").join("web2", "inner"));
    // From here on only the saved goal counts.
    lab.write_file("goal.json", "{");

    let (h1, m1, web1, app) = (lab.host("h1"), lab.mux("m1"), lab.vm("web1"), lab.vm("app"));
    // Linux stops a link for a moment while its clsact qdisc is added or removed. Another program's filter keeps that there.
    h1.run("tc qdisc add dev uplink clsact").stdout();
    h1.run("tc filter add dev uplink ingress pref 200 protocol 802.1Q u32 match u32 0 0").stdout();
    let numbered = NumberedDatagrams::start(web1, &at(CLIENT[0], 7));
    let steady = || {
        let (host, mux) = (h1.status(), m1.status());
        let revisions = [&host, &mux].map(|status| status.0["revision"].as_u64().unwrap());
        (revisions, host.counter("web1", "TcpSynPacketsIn"), mux.counter("loadBalancers/web", "SynPackets"))
    };
    let (before, mut billed) = (steady(), h1.status().counter("red", "BilledEgressBytes/0"));
    let count_hits = || h1.status().counter("guard", "RuleHits/open");
    let mut hits = count_hits();
    assert!(hits >= 90 && before.2 >= 60 && billed > 0, "{hits} {before:?}");
    for agent in [&binary("southd"), release, &binary("southd")] {
        for (node, name) in [(h1, "h1"), (m1, "m1")] {
            node.install(agent);
            node.stop(Signal::SIGKILL);
            node.start();
            eventually("the saved goal is in force", || node.status().says(name, &["stays in force"]));
            eventually("the other build's maps are gone", || {
                node.pins().windows(2).all(|it| it[0].0 != it[1].0)
            });
        }
        assert_eq!(steady(), before, "{agent:?}");
        assert!(held.iter().all(|stream| stream.echoes(100)), "{agent:?}");
        // Another build may evaluate each open connection once more.
        let earlier = std::mem::replace(&mut hits, count_hits());
        assert!((earlier..=earlier + 90).contains(&hits), "{agent:?}: {earlier} hits, then {hits}");
        let drops = || [lab.counter("web1", "DropAclDefaultIn"), lab.counter("app", "DropBlackHoleOut")];
        let dropped = drops();
        lab.drops("web1", "DropAclDefaultIn").ping(app, "10.1.1.4");
        lab.drops("app", "DropBlackHoleOut").ping(app, "10.1.1.6");
        assert_eq!(drops(), dropped.map(|count| count + 1), "{agent:?}");
        assert!(std::mem::replace(&mut billed, h1.status().counter("red", "BilledEgressBytes/0")) < billed);
    }
    let (sent, lost) = numbered.finish();
    assert!(sent > 0 && lost == 0, "{lost} of {sent} were lost");
}

#[test]
fn a_releases_saved_goal_and_pinned_maps_are_taken_over_with_no_loss() {
    released_agents().iter().for_each(|agent| take_over_from(agent));
}

#[test]
fn a_releases_agents_follow_todays_controller_beside_todays_agents() {
    for release in released_agents() {
        let mut lab = lab_with(&release, Source::Controller);
        lab.change(|goal| goal.join("web2", "web").set("/virtualNetworks/red", "quotas/rules", 100));
        eventually("both serve", || lab.client.responders(&at(VIP[0], 80), 20) == ["web1", "web2"]);
        lab.host("h2").ip("link set web2 down");
        eventually("health reaches the MUX", || {
            lab.mux("m1").status().says("loadBalancers/web", &["Warning"])
        });
        assert_eq!(lab.client.responders(&at(VIP[0], 80), 20), ["web1"]);

        lab.write(|goal| goal.put("/securityTags/web", json!({})).set_tags("app", &["web"]));
        eventually("the tagged NIC is not green", || lab.controller().status().says("app", &["Failure"]));
    }
}
