//! Tests of what passes between different builds: flows and counters, saved state, and the channel's messages.

use std::fs;
use std::net::UdpSocket;

use nix::sys::signal::Signal;
use serde_json::json;
use southd_lab::*;

fn install(nodes: &[&Host], build: &str) {
    for node in nodes {
        node.install(&binary(build));
        node.stop(Signal::SIGTERM);
        node.start();
    }
}

#[test]
fn flows_and_counters_carry_over_to_other_layouts_and_back() {
    let mut goal = MuxLab::goal();
    goal.0.remove("/loadBalancerMuxes/m2");
    goal.acl("guard", "Deny", &["open 100 Inbound Allow All * * 8080"]).attach_acl("web1", "guard");
    goal.leave("web2").forward("web", 80, 8080, json!({})).snat("web");
    let mut lab = MuxLab::new(&goal, Source::Files);
    lab.serve_whoami(&["web1", "web2"], 8080);
    lab.await_paths(&VIP, 1);
    let held: Vec<_> = (0..100).map(|_| lab.client.whoami_tcp(&at(VIP[1], 80)).1).collect();
    // Only the MUX's flow table now keeps half of them from the new back end.
    lab.change(|goal| goal.join("web2", "web"));

    let (h1, m1, web1) = (lab.host("h1"), lab.mux("m1"), lab.vm("web1"));
    lab.client.serve(7);
    let steady = || {
        let (host, mux) = (h1.status(), m1.status());
        let flows = [mux.counter("m1", "FlowEntriesIPv6"), mux.counter("loadBalancers/web", "SynPackets")];
        (host.counter("web1", "TcpSynPacketsIn"), host.counters("guard").map(|it| it.1).sum::<u64>(), flows)
    };
    let billed = || h1.status().counter("red", "BilledEgressBytes/0");
    let (billed_before, numbered) = (billed(), NumberedDatagrams::start(web1, &at(CLIENT[0], 7)));
    eventually("it has its flow", || h1.status().counter("web1", "ActiveFlows") >= 101);
    let (before, flows) = (steady(), h1.status().counter("web1", "ActiveFlows"));
    assert!(before.0 >= 100 && before.1 >= 100 && before.2[0] == 100, "{before:?}");
    for build in [faults::VARIANT, "southd"] {
        install(&[h1, m1], build);
        lab.settle();
        assert_eq!((steady(), h1.status().counter("web1", "ActiveFlows")), (before, flows));
    }

    // With this many flows there is time to kill it while it copies them.
    let (socket, old) = (lab.vm("app").enter(|| UdpSocket::bind("0.0.0.0:0")).unwrap(), h1.pins());
    (10_000..20_000).for_each(|port| drop(socket.send_to(&[], ("10.1.1.6", port))));
    install(&[h1], faults::VARIANT);
    eventually("it copies", || {
        let mut new = h1.pins().into_iter().filter(|pin| pin.0 == "flows" && !old.contains(pin));
        new.any(|pin| h1.run(&format!("bpftool map getnext pinned {}", pin.1.display())).succeeded())
    });
    h1.stop(Signal::SIGKILL);
    h1.start();
    lab.settle();
    assert_eq!((steady(), h1.status().counter("web1", "ActiveFlows")), (before, flows));
    assert!(h1.status().counter("app", "ActiveFlows") <= 10_000 && h1.pins().len() == old.len());

    let (sent, lost) = numbered.finish();
    assert!(sent > 0 && lost == 0, "{lost} of {sent} were lost");
    // Each of the old programs' packets counts once, up to the last.
    assert_eq!(m1.status().counter("m1", "TotalPacketsIPv4"), sent);
    eventually("h1 has counted what the guest has", || {
        lab.counter("web1", "TotalPacketsOut") == web1.packets()[0]
    });
    assert_eq!(billed() - billed_before, sent * 36 + 10_000 * 28);
    assert!(held.iter().all(|stream| stream.echoes(100)));
}

#[test]
fn what_a_newer_release_saved_is_understood_or_set_aside() {
    let lab = HostLab::two_hosts();
    let (h1, state) = (lab.host("h1"), lab.host("h1").directory("state"));
    // From here on only the saved goal counts.
    lab.write_file("goal.json", "{");
    let restart_with = |file: &str, edit: &dyn Fn(String) -> String| {
        h1.stop(Signal::SIGTERM);
        fs::write(state.join(file), edit(fs::read_to_string(state.join(file)).unwrap())).unwrap();
        h1.start();
    };
    let newer = [
        json!({"type": "put", "resource": {"resourceRef": "/teleporters/one"}, "priority": 1}),
        json!({"type": "delete", "resourceRef": "/teleporters/two"}),
        json!({"type": "commit", "store": "", "revision": 9, "mood": "calm"}),
    ];
    restart_with("goal.jsonl", &|saved| {
        saved.replace("crc32", "was") + &newer.each_ref().map(|line| format!("{line}\n")).concat()
    });
    eventually("it is understood", || h1.status().says("h1", &["revision 9 stays in force"]));

    restart_with("egress.json", &|_| json!({"format": 2, "meters": []}).to_string());
    eventually("the meters are set aside", || {
        h1.status().says("h1", &["format 2", "egress.json.unreadable"])
    });
    restart_with("goal.jsonl", &|saved| saved.replacen("\"format\":1", "\"format\":2", 1));
    eventually("the goal is set aside", || {
        h1.status().says("h1", &["has no goal", "format 2", "goal.jsonl.unreadable"])
    });
    assert!(lab.vm("web").reaches("10.1.2.4"));
}

#[test]
fn what_a_newer_release_says_is_understood_or_refused() {
    let lab = HostLab::following(&HostLab::two_host_goal(), Attachment::Veth, Source::Controller);
    let (controller, h1) = (lab.controller(), lab.host("h1"));
    lab.host("h2").stop(Signal::SIGTERM);
    let mut agent = controller.fake_agent("/servers/h2", "/servers/h2");
    let applied = agent.transaction().pop().unwrap();
    let state = |status| {
        let detail = json!({"source": "Future", "code": "NewCode", "message": "news", "advice": 1});
        json!({"status": status, "lastUpdatedTime": "", "detailedInfo": [detail]})
    };
    let states = json!({"/servers/h2": state("Warning"), "/networkInterfaces/db": state("Degraded")});
    agent.say(&json!({"type": "forecast", "of": {"rain": true}})).unwrap();
    agent.say(&json!({"type": "status", "applied": applied, "states": states, "mood": "calm"})).unwrap();
    eventually("it is understood", || controller.status().says("h2", &["Warning Unknown news"]));
    assert!(controller.status().says("networkInterfaces/db", &["Failure Unknown news"]));

    let tls_dir = lab.path("tls-h2");
    let hello = json!({"type": "hello", "node": "/servers/h2", "versions": [2], "facts": "in another form"});
    let mut agent =
        lab.router.enter(|| FakeAgent::dial(controller.channel().parse().unwrap(), &tls_dir)).unwrap();
    agent.say(&hello).unwrap();
    assert_eq!(agent.transaction()[0]["message"], "this controller speaks only version 1");

    controller.stop(Signal::SIGTERM);
    let fake = FakeController::listen(&lab.router, &controller.channel(), &controller.pki());
    let mut connection = fake.accept();
    let empty = [json!({"type": "snapshot"}), json!({"type": "commit", "store": "new", "revision": 1})];
    connection.say(&[&json!({"type": "welcome", "version": 2}), &empty[0], &empty[1]]).unwrap();
    eventually("it is refused", || h1.status().says("h1", &["it speaks version 2, not 1", "stays in force"]));
    assert!(lab.vm("web").reaches("10.1.2.4"));
}
