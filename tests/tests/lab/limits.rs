//! Tests that input past a limit is refused, within a cap on memory.

use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::{Value, json};
use southd_lab::*;

const CAP_MIB: u64 = 256;
/// Parsed, each takes nearly a hundred times its text.
const COSTLY: &str = r#"{"a":0},"#;

fn costly_resource() -> String {
    format!(r#"{{"resourceRef":"/servers/a","tags":[{}0]}}"#, COSTLY.repeat(1 << 20))
}

#[test]
fn check_refuses_each_kind_of_excess_within_a_cap_on_memory() {
    let directory = tempfile::tempdir().unwrap();
    let keys: String = (0..=1 << 20).map(|key| format!("\"{key}\":0,")).collect();
    let rules =
        vec![json!({"resourceId": "", "properties": {"priority": "x", "action": 1, "type": 1}}); 16_384];
    let faulty = |id| json!({"resourceRef": format!("/accessControlLists/{id}"), "properties": {"aclRules": vec![0; 1000]}});
    for (text, expected) in [
        // The costliest that is not refused for its size.
        (
            format!(r#"[0,{{"resourceRef":"/servers/a","tags":[{}0]}}]"#, COSTLY.repeat(209_000)),
            "1 resource, 1 error",
        ),
        (Value::from_iter((0..300).map(faulty)).to_string(), "1299 errors"),
        (Value::from_iter((0..300).map(|_| faulty(0))).to_string(), "1000 errors"),
        (costly_resource(), "more than the limit of 1048576 values"),
        (format!(r#"{{"resourceRef":"/servers/a","tags":"{}"}}"#, "x".repeat(16 << 20)), "limit of 16 MiB"),
        (format!("[{}0]", "0,".repeat(20 << 20)), "more than the limit of 1048576"),
        (format!("{{{keys}\"value\":[]}}"), "more than the limit of 1048576"),
        (format!("[{}0]", "0,".repeat(100_000)), "1001 errors"),
        (
            json!({"resourceRef": "/accessControlLists/a", "properties": {"aclRules": rules}}).to_string(),
            "1000 errors",
        ),
    ] {
        let file = directory.path().join("goal.json");
        std::fs::write(&file, text).unwrap();
        let mut check = Command::new("prlimit");
        check.arg(format!("--data={}", CAP_MIB << 20)).arg(binary("southd")).arg("check").arg(file);
        let said = Outcome::of(&mut check).refusal();
        assert!(said.contains(expected), "{expected}: {}", &said[said.len().saturating_sub(300)..]);
    }
}

#[test]
fn an_operator_a_node_or_a_controller_that_sends_too_much_is_refused_and_harms_no_other() {
    let lab = HostLab::following(&HostLab::two_host_goal(), Attachment::Veth, Source::Controller);
    let (controller, h1) = (lab.controller(), lab.host("h1"));
    let refusal =
        controller.api().try_send("PUT", "/servers/a", &[], &costly_resource()).unwrap().expect(400);
    assert!(refusal.to_string().contains("limit of 1048576 values"), "{refusal}");

    lab.host("h2").stop(Signal::SIGTERM);
    let long = "x".repeat(9 << 20);
    let backend = json!({"resourceRef": "/loadBalancers/a", "nic": "/networkInterfaces/db", "address": "10.1.2.4", "failure": long});
    // Each replaces none before it.
    let counters = |name: &str| format!(r#"{{"type":"counters","counters":{{"{name}":{{"{long}":1}}}}}}"#);
    let names = lab.goal.0.keys().map(|name| counters(name));
    for (lines, cause) in [
        (vec![format!(r#"{{"type":"future","tags":{}}}"#, costly_resource())], "limit of 1048592 values"),
        (vec![long.repeat(2)], "longer than the limit"),
        (
            vec![json!({"type": "health", "backends": [backend]}).to_string()],
            "health has more than the limit",
        ),
        (names.collect(), "reports have more than the limit"),
    ] {
        let mut node = controller.fake_agent("/servers/h2", "/servers/h2");
        node.transaction();
        // It may be hung up on before it is done.
        lines.iter().for_each(|line| drop(node.say(line)));
        eventually(cause, || controller.log().contains(cause));
    }

    assert_eq!(controller.status().state("h1"), "Success");
    assert!(controller.with_process(|process| process.kibibytes("VmHWM")) < (2 * CAP_MIB) << 10);

    controller.stop(Signal::SIGTERM);
    let fake = FakeController::listen(&lab.router, &controller.channel(), &controller.pki());
    let mut connection = fake.accept();
    connection.say(&[format!(r#"{{"type":"put","resource":{}}}"#, costly_resource())]).unwrap();
    eventually("h1 refuses it", || h1.status().says("h1", &["limit of 1048592 values", "stays in force"]));
    assert!(h1.with_agent(|agent| agent.kibibytes("VmHWM")) < CAP_MIB << 10);
    assert!(lab.vm("web").reaches("10.1.2.4"));
}

#[test]
fn a_full_table_fails_the_resource_that_does_not_fit_and_no_other() {
    let mut goal = MuxLab::goal();
    goal.0.remove("/loadBalancerMuxes/m2");
    let mut lab = MuxLab::new(goal.forward("web", 80, 8080, json!({})), Source::Files);
    lab.serve_whoami(&["web1", "web2"], 8080);
    let usual = lab.goal.clone();
    // After a reboot no resource has its room already.
    ["h1", "h2"].into_iter().for_each(|name| lab.host(name).stop(Signal::SIGTERM));
    lab.mux("m1").stop(Signal::SIGTERM);
    let vips: Vec<_> = (0..256).map(|last| format!("198.18.0.{last}")).collect();
    let prefixes: Vec<_> = (0..4096).map(|n| format!("100.64.{}.{}/32", n >> 7, 2 * (n & 127))).collect();
    lab.write(|goal| {
        // For the MUX, 256 times 129 services in two protocols.
        goal.balancer("large", &vips.iter().map(String::as_str).collect::<Vec<_>>());
        (1..=129).for_each(|port| _ = goal.forward("large", port, port, json!({})));
        // For the host, 16 sets of unbilled prefixes.
        for number in 0..16 {
            let name = format!("n{number}");
            goal.network(&name, 6000 + number, &["10.1.1.0/24"]).nic(&name, "h1", &name, &["10.1.1.4"]);
            let unbilled = prefixes.join(",");
            goal.set(&format!("/virtualNetworks/{name}"), "unbilledAddressRanges", Value::from(unbilled));
        }
        goal
    });
    let (h1, m1) = (lab.host("h1"), lab.mux("m1"));
    for node in [h1, m1] {
        Outcome::of(&mut node.southd("cleanup")).stdout();
        node.start();
    }
    eventually("the MUX says so", || {
        m1.status().says(
            "loadBalancers/large",
            &["Failure", "the services table has too little room", "49152 of the 65536"],
        )
    });
    eventually("the host says so of those past three quarters of the table", || {
        let status = h1.status();
        let is_full = |number: &usize| {
            status.says(
                &format!("virtualNetworks/n{number}"),
                &["Failure", "prefixes table has too little room"],
            )
        };
        (0..16).filter(is_full).count() == 5 && status.state("red") == "Success"
    });
    lab.await_paths(&VIP, 1);
    assert_eq!(lab.client.responders(&at(VIP[0], 80), 20), ["web1", "web2"]);
    lab.goal = usual;
    lab.write(|goal| goal);
    lab.host("h2").start();
    lab.settle();
}
