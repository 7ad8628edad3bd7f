//! Tests of the commands `southd drops`, `flows`, `counters` and `bundle`.

use std::io::{BufRead, BufReader};
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};

use serde_json::{Value, json};
use southd_lab::*;

use super::{ask, ask_json, assert_tells};

/// The first drop that `cause` leads to.
fn first_drop(node: &Host, flags: &[&str], cause: impl FnOnce()) -> Value {
    let mut drops = node.southd("drops");
    drops
        .args(["--json", "--count", "1", "--time", "30"])
        .args(flags)
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let mut child = drops.spawn().unwrap();
    let mut notes = BufReader::new(child.stderr.take().unwrap()).lines();
    assert!(notes.next().unwrap().unwrap().contains("following"));
    cause();
    serde_json::from_slice(&child.wait_with_output().unwrap().stdout).unwrap()
}

#[test]
fn drops_flows_and_counters_show_real_traffic_and_a_bundle_has_no_secret() {
    let mut goal = MuxLab::goal();
    goal.0.remove("/loadBalancerMuxes/m2");
    goal.leave("web2").forward("web", 80, 8080, json!({})).snat("web");
    goal.acl("web", "Permit", &["no 200 Inbound Deny UDP * * 22"]).attach_acl("web1", "web");
    goal.put("/credentials/login", json!({"type": "UsernamePassword", "userName": "u", "value": "hunter2"}));
    goal.set("/servers/h1", "pasword", "hunter3").set("/servers/h1", "apiToken", "hunter4");
    let lab = MuxLab::new(&goal, Source::Files);
    let (h1, m1) = (lab.host("h1"), lab.mux("m1"));
    lab.await_paths(&VIP, 1);

    let denied = lab.vm("app").udp("10.1.1.4:22");
    let mut drop = first_drop(h1, &["--nic", "web1"], || _ = denied.send(b"?").unwrap());
    assert!(drop["time"].take().is_string());
    let source = json!({"address": "10.1.1.7", "port": denied.local_addr().unwrap().port()});
    let expected = json!({"time": null, "resourceRef": "/networkInterfaces/web1", "direction": "Inbound", "reason": "AclRule",
        "protocol": "udp", "source": source, "destination": {"address": "10.1.1.4", "port": 22}});
    assert_eq!(drop, expected);
    let drop = first_drop(m1, &[], || _ = lab.client.udp("[2001:db8:f::10]:9").send(b"?").unwrap());
    assert_eq!([&drop["resourceRef"], &drop["reason"]], ["/loadBalancers/web", "NoService"]);

    lab.vm("web1").serve(8080);
    lab.client.serve(80);
    let (inward, outward) =
        (lab.client.connect("203.0.113.10:80"), lab.vm("web1").connect("198.51.100.2:80"));
    let words = [
        "web1",
        "Inbound",
        "tcp",
        "10.1.1.4:8080",
        "198.51.100.2:",
        "203.0.113.10:80",
        "Open",
        "Outbound",
        "2 flows",
    ];
    assert_tells(ask(h1, "flows --nat --nic web1"), 0, &words);
    assert_tells(ask(h1, "flows --nat --limit 1"), 0, &["2 flows, of which 1 are listed"]);
    assert_tells(ask(m1, "flows --port 80"), 0, &["web1", "Balanced", "203.0.113.10:80", "1 flow"]);
    assert_tells(ask(h1, "flows --clear"), 2, &["--all"]);
    let active = lab.counter("web1", "ActiveFlows");
    assert_eq!(ask_json(h1, "flows --clear --address 203.0.113.10:80")["total"], 1);
    assert_eq!(lab.counter("web1", "ActiveFlows"), active - 1);
    assert_eq!(ask_json(h1, "flows --nat")["flows"][0]["direction"], "Outbound");
    assert_eq!(["flows --clear --all", "flows"].map(|line| ask_json(m1, line)["total"].take()), [1, 0]);
    // The client's next packet makes both again.
    assert!(inward.echoes(1) && outward.echoes(1));

    let mut watch = h1.southd("counters");
    watch.args(["web", "--watch", "--interval", "0.2", "--count", "150", "--json"]).stdout(Stdio::piped());
    let mut watch = watch.spawn().unwrap();
    let mut sheets = BufReader::new(watch.stdout.take().unwrap()).lines();
    let hit = sheets.find_map(|sheet| {
        denied.send(b"?").unwrap();
        let sheet: Value = serde_json::from_str(&sheet.unwrap()).unwrap();
        sheet["counters"].as_array().unwrap().iter().find(|it| it["name"] == "RuleHits/no").cloned()
    });
    watch.kill().and(watch.wait()).unwrap();
    assert!(hit.unwrap()["perSecond"].as_f64().is_some_and(|rate| rate > 0.0 && rate < 11.0));

    let file = lab.path("bundle.tar.gz");
    let bundle = || Outcome::of(h1.southd("bundle").arg(&file));
    assert_tells(bundle(), 0, &["bgp.json is left out"]);
    assert_tells(bundle(), 1, &["exists"]);
    assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let unpack = |pattern| {
        Outcome::of(Command::new("tar").args(["--wildcards", "-xzOf"]).arg(&file).arg(pattern)).stdout()
    };
    assert!(!unpack("*").contains("hunter"));
    for (name, words) in
        [("*/goal.json", "/credentials/login"), ("*/links.txt", "southd:web1"), ("*/flows.json", "8080")]
    {
        assert!(unpack(name).contains(words), "{name}");
    }
}
