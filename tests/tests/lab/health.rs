//! Tests of health checks, and of what becomes of a pool when back ends, hosts or the controller go away.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::{Arc, Mutex};

use nix::sys::signal::Signal;
use serde_json::{Value, json};
use southd_lab::*;

use crate::balancing::VIPS;

const INTERNAL: &str = "10.1.1.100:80";

pub fn tcp_probe(port: u16) -> Value {
    json!({"protocol": "Tcp", "port": port, "intervalInSeconds": 1, "numberOfProbes": 2})
}

/// web1 and web2 behind a public and an internal VIP, both with this probe.
fn start_lab(probe: Value, source: Source) -> MuxLab {
    let mut goal = MuxLab::goal();
    goal.internal_balancer("inner", "red", &["10.1.1.100"]).join("web1", "inner").join("web2", "inner");
    for balancer in ["web", "inner"] {
        goal.child(balancer, "probes", "alive", probe.clone()).forward(
            balancer,
            80,
            8080,
            json!({"probe": "alive"}),
        );
    }
    let lab = MuxLab::new(&goal, source);
    lab.serve_whoami(&["web1", "web2"], 8080);
    lab
}

/// Waits until new connections to every VIP reach just these back ends.
#[track_caller]
fn await_rotation(lab: &MuxLab, expected: &[&str]) {
    let ways: [(&Namespace, _); 3] =
        [(&lab.client, at(VIPS[0], 80)), (&lab.client, at(VIPS[1], 80)), (lab.vm("app"), INTERNAL.into())];
    for (client, vip) in ways {
        eventually(&format!("{vip} leads to {expected:?}"), || {
            let names = (0..30).map(|_| Some(client.try_whoami_tcp(&vip, POLL_TIMEOUT).ok()?.0.name));
            names
                .collect::<Option<std::collections::BTreeSet<_>>>()
                .is_some_and(|names| names.iter().eq(expected))
        });
    }
}

/// The status that it answers with, and the sender and first line of each request.
#[derive(Clone, Default)]
struct Page(Arc<Mutex<(u16, Vec<String>)>>);

impl Page {
    fn serve(vm: &Namespace) -> Self {
        let (listener, page) = (vm.enter(|| TcpListener::bind("[::]:81")).unwrap(), Self::default());
        page.answer(200);
        let shared = page.clone();
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let head: Vec<_> = BufReader::new(&stream)
                    .lines()
                    .map_while(Result::ok)
                    .take_while(|line| !line.is_empty())
                    .collect();
                let (status, seen) = &mut *shared.0.lock().unwrap();
                seen.extend(
                    stream
                        .peer_addr()
                        .ok()
                        .zip(head.first())
                        .map(|(from, line)| format!("{} {line}", from.ip().to_canonical())),
                );
                let _ = write!(&stream, "HTTP/1.1 {status} Whatever\r\n\r\n");
            }
        });
        page
    }

    fn answer(&self, status: u16) {
        self.0.lock().unwrap().0 = status;
    }
}

#[test]
fn a_failing_http_probe_stops_new_flows_after_its_count_and_status_names_it() {
    let probe = json!({"protocol": "Http", "port": 81, "requestPath": "up?a b\r\nX: y", "intervalInSeconds": 1, "numberOfProbes": 3});
    let lab = start_lab(probe, Source::Controller);
    let [first, second] = ["web1", "web2"].map(|nic| Page::serve(lab.vm(nic)));
    await_rotation(&lab, &["web1", "web2"]);
    let senders: std::collections::BTreeSet<_> = first.0.lock().unwrap().1.iter().cloned().collect();
    assert!(
        senders
            .iter()
            .eq(&["10.1.1.1", "fd00:1::1"]
                .map(|router| format!("{router} GET /up?a%20b%0D%0AX:%20y HTTP/1.1"))),
        "{senders:?}"
    );
    let vip = at(VIPS[0], 80);
    let held = std::iter::repeat_with(|| lab.client.whoami_tcp(&vip))
        .find(|(seen, _)| seen.name == "web2")
        .unwrap()
        .1;
    let mut sockets = std::iter::repeat_with(|| lab.client.udp(&vip));
    let steady = sockets.find(|socket| Whoami::over(socket, TIMEOUT).unwrap().name == "web2").unwrap();

    *second.0.lock().unwrap() = (503, Vec::new());
    eventually("h2 gives it up", || lab.host("h2").status().says("loadBalancers/web", &["fd00:1::5 is out"]));
    assert!(second.0.lock().unwrap().1.iter().filter(|line| line.starts_with("fd00")).count() >= 3);
    await_rotation(&lab, &["web1"]);
    assert_eq!(Whoami::over(&steady, TIMEOUT).unwrap().name, "web1");
    assert!(held.echoes(1000));
    let words = ["Warning", "/networkInterfaces/web2", "the probe \"alive\"", "503"];
    for status in [lab.controller().status(), lab.mux("m1").status()] {
        assert!(
            status.says("loadBalancers/web", &words) && status.says("web-0", &words),
            "{}",
            status.state("loadBalancers/web")
        );
    }
    let frontend =
        lab.controller().get("/loadBalancers/web")["properties"]["frontendIPConfigurations"][0].take();
    let endpoints = &frontend["properties"]["configurationState"]["vipEndpointStates"];
    let dip = |index: usize, name| endpoints[0]["dipEndpointStates"][index][name].as_str().unwrap();
    assert_eq!(
        (endpoints.as_array().unwrap().len(), endpoints[0]["vipEndpoint"].as_str()),
        (1, Some("All:203.0.113.10:80"))
    );
    assert_eq!(
        [
            dip(0, "status"),
            dip(1, "status"),
            dip(1, "dipEndpoint"),
            dip(1, "hostIPAddress"),
            dip(1, "hostId"),
            dip(1, "probeRule")
        ],
        ["Success", "Failure", "10.1.1.5:8080", "192.0.2.12", "h2", "/loadBalancers/web/probes/alive"]
    );

    // What is known outlasts a restart of any one party.
    for node in [lab.host("h2"), lab.host("h1"), lab.mux("m1")] {
        node.stop(Signal::SIGKILL);
        node.start();
        while !node.status().says("loadBalancers/web", &["s"]) {
            assert_eq!(lab.client.responders(&vip, 10), ["web1"]);
            assert_eq!(lab.vm("app").responders(INTERNAL, 10), ["web1"]);
        }
    }
    second.answer(200);
    await_rotation(&lab, &["web1", "web2"]);
    lab.controller().settle(&["loadBalancers/web", "inner"]);
}

#[test]
fn probes_meet_the_acls_and_a_silent_or_stopped_guest_leaves() {
    let mut lab = start_lab(tcp_probe(8080), Source::Controller);
    let clients = ["in 100 Inbound Allow All INTERNET * *", "app 110 Inbound Allow All 10.1.1.7 * *"];
    let probes = "probes 120 Inbound Allow TCP AZURELOADBALANCER * *";
    lab.change(|goal| {
        goal.acl("open", "Deny", &[clients[0], clients[1], probes])
            .acl("deaf", "Deny", &clients)
            .attach_acl("web1", "open")
    });
    await_rotation(&lab, &["web1", "web2"]);
    lab.change(|goal| goal.attach_acl("web2", "deaf"));
    await_rotation(&lab, &["web1"]);
    assert!(lab.controller().status().says("inner", &["no answer in time"]));

    // A guest cannot open a connection to the prober.
    lab.drops("web1", "DropNoServiceOut").connection(lab.vm("web1"), "10.1.1.1:80");
    lab.host("h1").ip("link delete southd-service");
    lab.change(|goal| goal.attach_acl("web2", "open"));
    await_rotation(&lab, &["web1", "web2"]);

    lab.change(|goal| {
        ["web", "inner"].into_iter().fold(goal, |goal, balancer| goal.forward(balancer, 80, 8080, json!({})))
    });
    assert!(!lab.host("h1").run("ip link show southd-service").succeeded());
    lab.vm("web1").ip("link set eth0 down");
    await_rotation(&lab, &["web2"]);
}

#[test]
fn a_dead_host_leaves_rotation_and_silence_empties_no_pool() {
    let lab = start_lab(tcp_probe(8080), Source::Controller);
    await_rotation(&lab, &["web1", "web2"]);
    let cable = |state| lab.router.ip(&format!("link set {} {state}", lab.host("h2").router_port()));
    cable("down");
    await_rotation(&lab, &["web1"]);
    assert!(lab.controller().status().says("loadBalancers/web", &["web2", "its host is away"]));
    cable("up");
    await_rotation(&lab, &["web1", "web2"]);

    // The hosts go on forwarding with no agents, and the controller loses them all.
    ["h1", "h2"].into_iter().for_each(|host| lab.host(host).stop(Signal::SIGKILL));
    eventually("both are lost", || {
        lab.client.whoami_tcp(&at(VIPS[0], 80));
        ["m1", "m2"].iter().all(|mux| {
            lab.mux(mux)
                .status()
                .says("loadBalancers/web", &["web1 at 10.1.1.4 stays", "web2 at 10.1.1.5 stays"])
        })
    });
    await_rotation(&lab, &["web1", "web2"]);
    lab.controller().stop(Signal::SIGKILL);
    lab.mux("m1").stop(Signal::SIGKILL);
    [lab.mux("m1"), lab.host("h1")].into_iter().for_each(|node| node.start());
    eventually("the saved goals are in force", || {
        lab.mux("m1").status().says("m1", &["stays in force", "XDP"])
            && lab.host("h1").status().state("inner") == "Success"
    });
    await_rotation(&lab, &["web1", "web2"]);
}

#[test]
fn health_crosses_from_one_controller_to_another() {
    // h1 and m2 have the first controller, h2 the second, and m1 the third.
    let lab = start_lab(tcp_probe(8080), Source::Scattered);
    await_rotation(&lab, &["web1", "web2"]);
    let cut_guest = |state| lab.host("h1").ip(&format!("link set web1 {state}"));
    let cut_host = |state| lab.router.ip(&format!("link set {} {state}", lab.host("h2").router_port()));
    cut_guest("down");
    await_rotation(&lab, &["web2"]);
    cut_guest("up");
    await_rotation(&lab, &["web1", "web2"]);
    cut_host("down");
    await_rotation(&lab, &["web1"]);
    for controller in &lab.controllers {
        eventually("each says so", || {
            controller.status().says("loadBalancers/web", &["web2", "its host is away"])
        });
    }
    cut_host("up");
    await_rotation(&lab, &["web1", "web2"]);
}

#[test]
fn a_host_that_reaches_only_the_controller_gives_up_its_back_ends() {
    let lab = start_lab(tcp_probe(8080), Source::Controller);
    await_rotation(&lab, &["web1", "web2"]);
    let h2 = lab.host("h2");
    h2.wire("manage", &lab.router, "manage");
    lab.router.add_addresses("manage", &["198.18.0.1/30"]);
    h2.add_addresses("manage", &["198.18.0.2/30"]);
    h2.ip("route add 192.0.2.1 via 198.18.0.1");
    h2.stop(Signal::SIGTERM);
    h2.start();
    lab.controller().settle(&["h2"]);
    h2.ip("link set uplink down");
    await_rotation(&lab, &["web1"]);
    assert!(
        lab.mux("m1")
            .status()
            .says("loadBalancers/web", &["its host's uplink or provider address does not work"])
    );
}

#[test]
fn a_mux_that_reaches_no_back_end_withdraws_the_vip() {
    let lab = start_lab(tcp_probe(8080), Source::Files);
    lab.await_paths(&VIPS, 2);
    let m1 = lab.mux("m1");
    m1.ip("route add unreachable 192.0.2.8/29");
    eventually("it says why", || m1.status().says("loadBalancers/web", &["Failure", "reaches none"]));
    lab.await_paths(&VIPS, 1);
    m1.ip("route delete unreachable 192.0.2.8/29");
    lab.settle();
    lab.await_paths(&VIPS, 2);
}

#[test]
fn a_vip_fails_only_when_no_mux_serves_it() {
    let lab = start_lab(tcp_probe(8080), Source::Controller);
    let becomes = |status: &str| {
        eventually(status, || lab.controller().status().state("loadBalancers/web").starts_with(status));
    };
    becomes("Success");
    lab.mux("m1").ip("route add unreachable 192.0.2.8/29");
    eventually("m1 fails", || lab.mux("m1").status().says("loadBalancers/web", &["reaches none"]));
    becomes("Warning");
    Outcome::of(&mut lab.mux("m2").southd("drain")).stdout();
    becomes("Failure");
    Outcome::of(lab.mux("m2").southd("drain").arg("--undo")).stdout();
    becomes("Warning");
}

#[test]
fn with_files_a_hosts_own_probes_count_and_status_says_that_others_do_not() {
    let lab = start_lab(tcp_probe(81), Source::Files);
    lab.vm("web2").serve(81);
    eventually("web1 is out", || lab.host("h1").status().says("inner", &["web1", "refused", "with --goal"]));
    assert_eq!(lab.vm("app").responders(INTERNAL, 30), ["web2"]);
    let status = lab.mux("m1").status();
    assert!(
        status.says("loadBalancers/web", &["Warning", "with --goal"])
            && status.says("m1", &["Success", "with --goal"])
    );
}

#[test]
fn an_https_probe_sends_its_host_and_its_verdict_outlasts_restarts_with_no_controller() {
    let probe = json!({"protocol": "Https", "port": 443, "requestPath": "/health", "host": "shop.test",
        "expectedStatus": ["201-203", 401], "intervalInSeconds": 1, "numberOfProbes": 1});
    let lab = start_lab(probe, Source::Controller);
    let pem = Authority::new(&lab.lab, "tenant").issue(&["shop.test"]);
    let [first, second] = ["web1", "web2"].map(|nic| WebServer::start(lab.vm(nic), nic, 443, Some(&pem)));
    first.set_health(401);
    second.set_health(202);
    await_rotation(&lab, &["web1", "web2"]);
    assert!(first.last_check().contains("\r\nHost: shop.test\r\n"), "{}", first.last_check());
    second.set_health(200);
    await_rotation(&lab, &["web1"]);
    assert!(lab.controller().status().says("loadBalancers/web", &["web2", "HTTPS", "it answers 200"]));

    lab.controller().stop(Signal::SIGKILL);
    for (node, balancer) in [(lab.mux("m1"), "loadBalancers/web"), (lab.host("h1"), "inner")] {
        node.stop(Signal::SIGKILL);
        node.start();
        eventually("the saved goal is in force", || {
            node.status().says(balancer, &["web2", "it answers 200"])
        });
    }
    assert_eq!(lab.client.responders(&at(VIPS[0], 80), 40), ["web1"]);
    assert_eq!(lab.vm("app").responders(INTERNAL, 40), ["web1"]);
}

#[test]
fn a_vip_that_asks_for_it_is_withdrawn_while_no_back_end_is_healthy() {
    let mut lab = start_lab(tcp_probe(81), Source::Controller);
    let advertisement = json!({"withdrawWhenUnhealthy": true, "communities": ["65001:7"], "med": 70});
    lab.write(|goal| goal.set("/publicIPAddresses/web-0", "bgpAdvertisement", advertisement));
    for _ in 0..2 {
        eventually("it says so", || {
            lab.controller().status().says("loadBalancers/web", &["203.0.113.10 is withdrawn"])
        });
        lab.await_paths(&VIPS[..1], 0);
        lab.await_paths(&VIPS[1..], 2);
        let _server = WebServer::start(lab.vm("web2"), "web2", 81, None);
        lab.await_paths(&VIPS, 2);
        let [own, other] =
            ["203.0.113.10/32", "2001:db8:f::10/128"].map(|prefix| lab.bird.attributes(prefix));
        assert!(own.contains("(65001,7)") && own.contains("med: 70"), "{own}");
        assert!(!other.contains("(65001,7)") && !other.contains("med: 70"), "{other}");
    }
}
