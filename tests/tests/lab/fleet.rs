//! Tests of several controllers that die, fall behind or are cut off, and of nodes that ask for more than they may.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use serde_json::{Value, json};
use southd_lab::*;

use crate::conformance::{ApiLab, with};

/// Adds ACLs, and rules to one that a host enforces, until it is stopped. Gives what was acknowledged.
fn write_on(lab: &HostLab, writer: usize, count: &AtomicUsize, stop: &AtomicBool) -> Vec<String> {
    let apis: Vec<_> = lab.controllers.iter().map(Controller::api).collect();
    let (mut acknowledged, mut turn, started) = (Vec::new(), writer, Instant::now());
    while !stop.load(Relaxed) && started.elapsed() < 4 * TIMEOUT {
        let number = acknowledged.len();
        let rule = goal::rule(&format!("x {} Inbound Allow TCP * * 9", 200 + 3 * number + writer));
        let (reference, body) = match number % 8 {
            0 => (
                format!("/accessControlLists/db/aclRules/{writer}-{number}"),
                with(rule["properties"].clone()),
            ),
            _ => (format!("/accessControlLists/{writer}-{number}"), with(json!({}))),
        };
        let headers = [&format!("x-ms-client-request-id: {writer}-{number}")[..], "If-None-Match: *"];
        match apis[turn % apis.len()].try_send("PUT", &reference, &headers, &body.to_string()) {
            // A retry that was carried out again would fail its precondition.
            Ok(answer) if answer.status != 503 => {
                answer.expect(201);
                acknowledged.push(reference);
                count.fetch_add(1, Relaxed);
            }
            _ => turn += 1,
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    acknowledged
}

/// Runs `harm` under writes and traffic. Its argument waits until each writer has got some more writes through.
fn loses_nothing(source: Source, harm: impl FnOnce(&HostLab, &dyn Fn())) {
    let mut goal = HostLab::two_host_goal();
    goal.acl("db", "Deny", &["open 100 Inbound Allow All * * 80"]).attach_acl("db", "db");
    let mut lab = HostLab::following(&goal, Attachment::Veth, source);
    lab.allow_migration("db");
    lab.vm("db").serve(80);
    let (numbered, stream) =
        (NumberedDatagrams::start(lab.vm("web"), "10.1.2.4:80"), lab.vm("web").connect("10.1.2.4:80"));
    let (counts, stop) = (<[AtomicUsize; 3]>::default(), AtomicBool::new(false));
    let acknowledged: Vec<_> = std::thread::scope(|scope| {
        let (lab, counts, stop) = (&lab, &counts, &stop);
        let writers =
            [0, 1, 2].map(|writer| scope.spawn(move || write_on(lab, writer, &counts[writer], stop)));
        harm(lab, &|| {
            let before = counts.each_ref().map(|count| count.load(Relaxed));
            eventually("writes go on", || {
                counts.iter().zip(before).all(|(count, before)| count.load(Relaxed) > before + 3)
            });
        });
        stop.store(true, Relaxed);
        writers.into_iter().flat_map(|writer| writer.join().unwrap()).collect()
    });
    for controller in &lab.controllers {
        let all = controller.api().get("/accessControlLists").expect(200).to_string();
        let lost: Vec<_> =
            acknowledged.iter().filter(|reference| !all.contains(&format!("\"{reference}\""))).collect();
        assert!(lost.is_empty(), "{lost:?} of {} are lost", acknowledged.len());
        controller.settle(&["h1", "h2", "/accessControlLists/db"]);
    }
    let saved = || std::fs::read_to_string(lab.host("h2").directory("state").join("goal.jsonl")).unwrap();
    let rules = || acknowledged.iter().filter(|reference| reference.contains("aclRules"));
    eventually("the host has every rule", || rules().all(|rule| saved().contains(&format!("\"{rule}\""))));
    let (sent, lost) = numbered.finish();
    assert!(sent > 100 && lost == 0 && stream.echoes(1000), "{lost} of {sent} packets were lost");
}

#[test]
fn killing_any_controller_or_etcd_member_loses_no_write_and_no_packet() {
    loses_nothing(Source::Fleet, |lab, go_on| {
        for (number, controller) in lab.controllers.iter().enumerate() {
            go_on();
            controller.stop(Signal::SIGKILL);
            go_on();
            let other = &lab.controllers[(number + 1) % 3];
            eventually("the agents have moved", || {
                ["h1", "h2"].iter().all(|host| other.status().state(host) == "Success")
            });
            controller.start(&[]);
        }
        // The leader goes too: it stays the leader until it is killed.
        let etcd = lab.etcd.as_ref().unwrap();
        for member in 0..3 {
            go_on();
            etcd.kill(member);
            go_on();
            etcd.start(member);
            etcd.await_health();
        }
    });
}

#[test]
fn killing_the_embedded_store_loses_no_write_and_no_packet() {
    loses_nothing(Source::Controller, |lab, go_on| {
        for _ in 0..8 {
            go_on();
            lab.controller().stop(Signal::SIGKILL);
            lab.controller().start(&[]);
        }
    });
}

#[test]
fn any_controller_shows_any_nodes_counters_and_they_do_not_churn_the_store() {
    let lab = HostLab::following(&HostLab::two_host_goal(), Attachment::Veth, Source::Scattered);
    let (etcd, web) = (lab.etcd.as_ref().unwrap(), lab.vm("web"));
    let before = etcd.revision();
    for _ in 0..4 {
        web.run("ping -c 5 -i 0.01 -W 30 10.1.2.4").stdout();
        let sent = web.packets()[0];
        eventually("all have the count", || {
            lab.controllers.iter().all(|it| it.status().counter("web", "TotalPacketsOut") >= sent)
        });
    }
    // Each of two controllers may have reached the end of its minute.
    assert!(etcd.revision() <= before + 2);
    lab.controllers[0].stop(Signal::SIGTERM);
    let subnet = lab.controllers[2].get("/virtualNetworks/red/subnets/0");
    assert!(subnet["properties"]["billedEgressBytes"].as_u64() >= Some(15 * 84), "{subnet}");
    eventually("its node is away", || {
        lab.controllers[2].status().says("h1", &["HostNotConnectedToController"])
    });

    // One that starts later is told what the others know.
    lab.controllers[0].start(&[]);
    lab.controllers[0].settle(&["h1", "h2", "db"]);
    assert!(lab.controllers[0].status().counter("db", "TotalPacketsIn") >= 20);
}

#[test]
fn a_controller_whose_history_is_compacted_reads_the_store_anew() {
    let ApiLab { controllers, api, other, etcd, .. } = &ApiLab::new(true);
    let (etcd, mut goal) = (etcd.as_ref().unwrap(), HostLab::two_host_goal());
    api.apply(&goal).expect(200);
    other.get("/networkInterfaces/app").expect(200);
    controllers[1].signal(Signal::SIGSTOP);
    api.delete("/networkInterfaces/app").expect(200);
    goal.0.clear();
    // More resources and more bytes than one of etcd's transactions takes.
    for number in 0..200 {
        goal.put(&format!("/accessControlLists/{number}"), json!({"note": "x".repeat(10_000)}));
    }
    api.apply(&goal).expect(200);
    let batches =
        || etcd.control("get /southd/log/ --prefix --keys-only").stdout().split_whitespace().count();
    eventually("the log is folded", || batches() == 1);
    api.put("/servers/late", &json!({})).expect(201);
    etcd.control(&format!("compact {}", etcd.revision())).stdout();
    controllers[1].signal(Signal::SIGCONT);
    eventually("it reads unasked", || controllers[1].log().contains("reading the store anew"));
    let names = |api: &Api| {
        let report = api.get("/southd/v1/status").expect(200);
        Vec::from_iter(report["resources"].as_array().unwrap().iter().map(|it| it["resourceRef"].clone()))
    };
    assert!(names(other) == names(api) && names(other).len() == 208);

    let mut node = controllers[1].fake_agent("/servers/h1", "/servers/h1");
    node.transaction();
    api.delete("/networkInterfaces/web").expect(200);
    assert!(node.transaction().contains(&json!({"type": "delete", "resourceRef": "/networkInterfaces/web"})));
}

#[test]
fn a_controller_that_alone_has_lost_etcd_sends_its_agents_away() {
    let lab = Lab::new();
    let namespace = lab.namespace("controller");
    let etcd = Etcd::new(&namespace, 3);
    let [healthy] = Controller::fleet(&namespace, "127.0.0.1", &etcd);
    let stranded = Controller::stopped(&namespace, "127.0.0.1", 1, None).on(&etcd.urls()[2]);
    stranded.start(&[]);
    healthy.api().apply(&HostLab::two_host_goal()).expect(200);
    let mut node = stranded.fake_agent("/servers/h1", "/servers/h1");
    assert_eq!(node.transaction().pop().unwrap()["type"], "commit");
    etcd.kill(2);
    assert!(node.transaction().pop().unwrap()["message"].as_str().unwrap().contains("cannot reach etcd"));
    etcd.start(2);
    eventually("it takes agents again", || {
        stranded.fake_agent("/servers/h1", "/servers/h1").transaction().pop().unwrap()["type"] == "commit"
    });
}

#[test]
fn more_readers_than_threads_are_all_answered() {
    let ApiLab { controllers, api, etcd, .. } = &ApiLab::new(true);
    api.put("/servers/h1", &json!({})).expect(201);
    let readers = Vec::from_iter((0..700).map(|_| controllers[0].api()));
    // On a slow machine the first connections are idle for too long before the last are made.
    for reader in readers.iter().chain(&readers) {
        let _ = reader.try_send("GET", "/none", &[], "");
    }
    etcd.as_ref().unwrap().kill(0);
    std::thread::scope(|scope| {
        readers.iter().for_each(|reader| drop(scope.spawn(|| reader.get("/servers/h1").expect(200))))
    });
}

#[test]
fn a_turn_that_its_owner_does_not_know_of_is_given_up() {
    let ApiLab { controllers, other, etcd, .. } = &ApiLab::new(true);
    etcd.as_ref().unwrap().control(&format!("put /southd/turns/{} late", controllers[0].channel())).stdout();
    other.put("/servers/h1", &json!({})).expect(201);
}

#[test]
fn a_slow_agent_gets_a_fresh_snapshot_and_holds_up_no_other() {
    let ApiLab { controllers, api, .. } = &ApiLab::new(false);
    let mut goal = HostLab::two_host_goal();
    api.apply(&goal).expect(200);
    let connect = |node| controllers[0].fake_agent(node, node);
    let [mut slow, mut quick] = ["/servers/h1", "/servers/h2"].map(connect);
    slow.transaction();
    quick.transaction();
    let mut round = 0;
    eventually("it is given up", || {
        round += 1;
        api.apply(goal.set_nic("web", "note", format!("{round}{}", "x".repeat(1 << 20)))).expect(200);
        assert_eq!(quick.transaction().pop().unwrap()["type"], "commit");
        // It speaks, and reads nothing.
        let _ = slow.say(&json!({"type": "keepAlive"}));
        controllers[0].status().says("h1", &["has been away"])
    });
    let fresh = connect("/servers/h1").transaction();
    assert!(fresh[1]["type"] == "snapshot" && json!(fresh).to_string().contains(&format!("\"{round}x")));
}

#[test]
fn a_node_cannot_read_anothers_slice_report_for_it_or_call_the_api() {
    let ApiLab { controllers, api, .. } = &ApiLab::new(true);
    let mut goal = HostLab::two_host_goal();
    goal.network("blue", 5010, &["10.2.1.0/24"]).nic("secret", "h2", "blue", &["10.2.1.4"]);
    api.apply(&goal).expect(200);
    let said = controllers[0].fake_agent("/servers/h1", "/servers/h2").transaction();
    assert!(said.len() == 1 && said[0]["code"] == "CertificateNotAuthorized", "{said:?}");

    let [mut h1, mut h2] =
        [(0, "/servers/h1"), (1, "/servers/h2")].map(|(at, node)| controllers[at].fake_agent(node, node));
    let (own, others) = (h1.transaction(), h2.transaction());
    assert!(!json!(own).to_string().contains("secret") && json!(others).to_string().contains("secret"));
    // h1 is sent `db`, which is its neighbour on h2, and is not sent `secret`.
    let names = [
        "/servers/h1",
        "/servers/h2",
        "/networkInterfaces/web",
        "/networkInterfaces/db",
        "/networkInterfaces/secret",
    ];
    let report = |node: &mut FakeAgent, status: &str, count: u8| {
        let each = |value: Value| Value::from_iter(names.map(|name| (name, value.clone())));
        node.say(&json!({"type": "counters", "counters": each(json!({"TotalPacketsIn": count}))})).unwrap();
        let states = each(json!({"status": status, "lastUpdatedTime": ""}));
        node.say(&json!({"type": "status", "applied": own.last(), "states": states})).unwrap();
    };
    report(&mut h2, "Success", 2);
    // What a controller would say of h2 is no message from a node.
    h1.say(&json!({"type": "x", "revision": 0, "hasStore": true, "news": ["/servers/h2", {"away": {"cause": ""}}]})).unwrap();
    report(&mut h1, "Failure", 1);
    for (name, network) in [("a", "red"), ("a", "blue"), ("b", "blue")] {
        let billed = if network == "red" { 1 } else { 99 };
        let meter = json!({"network": format!("/virtualNetworks/{network}"), "subnet": "0", "billed": billed, "unbilled": 0});
        h1.say(&json!({"type": "egress", "isWhole": false, "meters": {name: meter}})).unwrap();
    }
    for controller in controllers {
        eventually("each is heard on its own", || {
            let status = controller.status();
            let shown = names
                .map(|name| format!("{} {}", status.state(name), status.counter(name, "TotalPacketsIn")));
            shown == ["Failure 1", "Success 2", "Failure 1", "Success 2", "Success 2"]
        });
        for (method, path) in [
            ("GET", "/networking/v1/servers"),
            ("POST", "/southd/v1/apply"),
            ("DELETE", "/networking/v1/networkInterfaces/db"),
        ] {
            assert_eq!(controller.curl("fake-servers-h1", path, &["-X", method]).0, 403);
        }
    }
    drop(h1);
    let billed = |network| {
        api.get(&format!("/virtualNetworks/{network}/subnets/0")).body["properties"]["billedEgressBytes"]
            .take()
    };
    eventually("its own bytes are booked", || billed("red") == 1);
    assert_eq!(billed("blue"), 0);
}

#[test]
fn health_overtakes_a_large_change_that_a_node_is_still_reading() {
    let ApiLab { controllers, api, .. } = &ApiLab::new(false);
    let mut goal = MuxLab::goal();
    api.apply(goal.forward("web", 80, 8080, json!({}))).expect(200);
    let [mut mux, mut host] =
        ["/loadBalancerMuxes/m1", "/servers/h1"].map(|node| controllers[0].fake_agent(node, node));
    mux.transaction();
    host.transaction();
    // Only the MUX is sent these.
    let mut bulk = Goal::default();
    for number in 100..132 {
        bulk.balancer(&number.to_string(), &[&format!("203.0.113.{number}")]);
        bulk.0.get_mut(&format!("/loadBalancers/{number}")).unwrap()["tags"] =
            json!({"a": "x".repeat(64 << 10)});
    }
    api.apply(&bulk).expect(200);
    while !mux.line().unwrap().starts_with(br#"{"type":"put""#) {}
    let verdict = json!({
        "resourceRef": "/loadBalancers/web", "nic": "/networkInterfaces/web1", "address": "10.1.1.4", "failure": "it is dead",
    });
    host.say(&json!({"type": "health", "backends": [verdict]})).unwrap();
    eventually("the controller knows", || {
        api.get("/loadBalancers/web").body.to_string().contains("it is dead")
    });
    let rest = mux.transaction();
    let place = rest.iter().position(|it| it["type"] == "health" && it.to_string().contains("it is dead"));
    assert!(place.is_some_and(|place| rest[place + 1]["type"] == "put"), "{place:?} of {}", rest.len());
}
