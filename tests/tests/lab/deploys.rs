//! Tests of weights, and of a rolling deploy that drains each back end in turn.

use serde_json::json;
use southd_lab::*;

use crate::balancing::VIPS;

const BACKENDS: [&str; 3] = ["web1", "web2", "web3"];

#[test]
fn a_rolling_deploy_through_a_vip_fails_no_request() {
    let mut goal = MuxLab::goal();
    goal.join("web3", "web").forward("web", 443, 8443, json!({}));
    let mut lab = MuxLab::new(&goal, Source::Controller);
    let authority = Authority::new(&lab.lab, "tenant");
    let pem = authority.issue(&["shop.test"]);
    let mut servers = BACKENDS.map(|nic| Some(WebServer::start(lab.vm(nic), nic, 8443, Some(&pem))));
    lab.await_paths(&VIPS, 2);
    let site = |vip| {
        format!("--cacert {} --connect-to ::{} https://shop.test", authority.file().display(), at(vip, 443))
    };
    let load = HttpLoad::start(
        &[VIPS, VIPS].concat().into_iter().map(|vip| (&lab.client, site(vip))).collect::<Vec<_>>(),
    );
    BACKENDS.iter().for_each(|nic| load.await_server(nic));
    let count = |lab: &MuxLab, name: String| {
        let status = Status::of_resource(lab.controller().get("/loadBalancers/web"));
        status.counters("web").find(|(found, _)| *found == name).map(|(_, count)| count)
    };
    for (nic, server) in BACKENDS.into_iter().zip(&mut servers) {
        lab.write(|goal| goal.set_ips(nic, "loadBalancerWeight", 0));
        eventually("it has no connection", || count(&lab, format!("DrainingConnections/{nic}")) == Some(0));
        *server = None;
        *server = Some(WebServer::start(lab.vm(nic), &format!("new {nic}"), 8443, Some(&pem)));
        lab.write(|goal| goal.set_ips(nic, "loadBalancerWeight", 100));
        load.await_server(&format!("new {nic}"));
    }
    assert_eq!(load.finish(), [""; 0]);
}

#[test]
fn a_draining_back_end_keeps_its_connections_and_status_counts_them() {
    let mut goal = MuxLab::goal();
    goal.leave("web2").forward("web", 80, 8080, json!({}));
    let mut lab = MuxLab::new(&goal, Source::Files);
    lab.serve_whoami(&["web1", "web2"], 8080);
    lab.await_paths(&VIPS, 2);
    let held = VIPS.map(|vip| lab.client.whoami_tcp(&at(vip, 80)).1);
    lab.change(|goal| goal.set_ips("web1", "loadBalancerWeight", 0).join("web2", "web"));
    let count = |name| lab.host("h1").status().counter("loadBalancers/web", name);
    eventually("both are counted", || {
        [count("OpenConnections/web1"), count("DrainingConnections/web1")] == [2; 2]
    });
    for (vip, stream) in VIPS.into_iter().zip(held) {
        assert_eq!(lab.client.responders(&at(vip, 80), 30), ["web2"]);
        assert!(stream.echoes(1000));
        stream.close();
    }
    eventually("none is left", || count("OpenConnections/web1") == 0);
}
