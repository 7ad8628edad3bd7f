//! Tests of the commands that answer "why can't A reach B?". This file tests `trace`, and has what the others share.

mod causes;
mod controller;
mod watching;

use serde_json::{Value, json};
use southd_lab::*;

/// Runs a command line of `southd` whose words have no spaces.
pub fn ask(node: &Host, line: &str) -> Outcome {
    let (command, rest) = line.split_once(' ').unwrap_or((line, ""));
    Outcome::of(node.southd(command).args(rest.split_whitespace()))
}

#[track_caller]
pub fn ask_json(node: &Host, line: &str) -> Value {
    serde_json::from_str(&ask(node, &format!("{line} --json")).stdout()).unwrap()
}

/// Makes the rack's switch drop the VXLAN packets of one node.
fn block_vxlan_from(node: &Host, router: &Namespace) {
    let port = node.router_port();
    let hook = format!("type filter hook ingress device {port} priority 0");
    let table = format!("table netdev wall {{ chain {port} {{ {hook}; udp dport 4789 counter drop; }}; }}");
    Outcome::of(router.command("nft").arg(table)).stdout();
}

/// The words must come in this order.
#[track_caller]
pub fn assert_tells(outcome: Outcome, code: i32, words: &[&str]) {
    let said = format!("{}{}", outcome.out, outcome.err);
    assert_eq!(outcome.code, Some(code), "{}\n{said}", outcome.command);
    let rest = words.iter().try_fold(said.as_str(), |rest, word| Some(rest.split_once(word)?.1));
    assert!(rest.is_some(), "{words:?} are not in:\n{said}");
}

#[test]
fn a_trace_names_each_stage_on_each_role_and_changes_nothing() {
    let lab = FullLab::new(&FullLab::goal(), Attachment::Veth);
    let [h1, h2, m1, g1] = FullLab::NODES.map(|name| lab.node(name));
    // Only a trace uses TCP or this ACL here.
    let marks = || {
        let counters = [h1, m1].map(|node| ask_json(node, "counters")["counters"].take());
        let counters = counters.iter().flat_map(|all| all.as_array().unwrap());
        let signs = ["Syn", "Hits", "DropAcl", "DropNoService"];
        let counters =
            counters.filter(|it| signs.iter().any(|sign| it["name"].as_str().unwrap().contains(sign)));
        (
            Vec::from_iter(counters.cloned()),
            [h1, m1].map(|node| ask_json(node, "flows --protocol tcp")["total"].take()),
        )
    };
    let before = marks();
    assert!(before.0.len() > 10);

    let (rule, denial) =
        ("/accessControlLists/guard/aclRules/open allows it inbound", "guard denies it inbound, by default");
    for (node, flags, code, words) in [
        (
            h1,
            "--nic app --to 10.1.1.4:7000",
            0,
            &["app sends it", rule, "web1 gets it by the port \"web1\"", "Delivered"][..],
        ),
        (h1, "--nic app --to [fd00:1::4]:22", 3, &[denial, "AclDefault", "Dropped"]),
        (
            h1,
            "--nic app --to 10.1.1.5:22",
            0,
            &["/servers/h2 at 192.0.2.12", "web2 in VXLAN, with VNI 5000", "Forwarded"],
        ),
        (h2, "--nic web2 --inbound --from 10.1.1.7 --to 10.1.1.5:22", 3, &["comes from 192.0.2.11", denial]),
        (
            h1,
            "--nic app --to 10.1.1.100:7001",
            0,
            &["web1 is chosen by /loadBalancers/inner", "destination to 10.1.1.4:7001", rule],
        ),
        (
            h1,
            "--nic web1 --to 198.51.100.2:443",
            0,
            &["nat     /loadBalancers/web changes its source to 203.0.113.10:", "next hop"],
        ),
        (
            h1,
            "--nic app --to 10.9.0.1:7000",
            0,
            &["/virtualGateways/red routes 10.9.0.0/24", "connection \"a\"", "/gateways/g1"],
        ),
        (h1, "--nic app --to 10.1.1.1", 0, &["router", "Answered"]),
        (
            g1,
            "--nic red --from 10.9.0.1 --to 10.1.1.5:7000",
            0,
            &["/virtualGateways/red sends it", "/servers/h2"],
        ),
        (
            m1,
            "--to [2001:db8:f::10]:7000",
            0,
            &["/loadBalancers/web has", "web1 at fd00:1::4 is chosen", "/servers/h1"],
        ),
        (m1, "--to 203.0.113.10:99", 3, &["NoService"]),
        (
            h1,
            "--nic web1 --inbound --from 198.51.100.2 --to 203.0.113.10:7000",
            0,
            &["192.0.2.21", "destination to 10.1.1.4", rule],
        ),
        (h1, "--nic web2 --to 10.1.1.4", 1, &["is on /servers/h2"]),
        (h1, "--nic app --to 10.1.1.4 --protocol udp", 2, &["need a port"]),
        (h1, "--to 10.1.1.4", 2, &["--nic is needed"]),
    ] {
        assert_tells(ask(node, &format!("trace {flags}")), code, words);
    }
    assert_eq!(marks(), before);

    // The trace and the real packet agree, on the back end's port too.
    let shown = ask_json(h1, "trace --nic web1 --from 10.1.1.4:40000 --to 198.51.100.2:53 --protocol udp");
    assert_eq!(
        (&shown["verdict"], &shown["stages"][0]["resourceRef"]),
        (&json!("Forwarded"), &json!("/networkInterfaces/web1"))
    );
    let server = lab.client.enter(|| std::net::UdpSocket::bind("0.0.0.0:53")).unwrap();
    server.set_read_timeout(Some(TIMEOUT)).unwrap();
    let socket = lab.vm("web1").enter(|| std::net::UdpSocket::bind("10.1.1.4:40000")).unwrap();
    socket.send_to(b"?", "198.51.100.2:53").unwrap();
    let (_, seen_as) = receive(&server, &mut [0]).unwrap();
    assert!(shown.to_string().contains(&format!("changes its source to {seen_as}")), "{shown}");

    for (node, summary) in [(h1, "0 failures, 0 warnings"), (m1, "0 failures, 1 warning")] {
        assert_tells(
            ask(node, "doctor"),
            0,
            &["1500 bytes pass", "VXLAN is answered", "takes the certificate", summary],
        );
    }
}

#[test]
fn every_command_has_json_and_an_example() {
    let directory = tempfile::tempdir().unwrap();
    for name in ["southd", "southd-controller"] {
        let run = |words: &[&str]| Outcome::of(std::process::Command::new(binary(name)).args(words)).stdout();
        let written: Value =
            serde_json::from_str(&run(&["manual", "--json", directory.path().to_str().unwrap()])).unwrap();
        let files = written["files"].as_array().unwrap().iter().map(|file| file.as_str().unwrap());
        let pages: Vec<_> = files.filter(|file| file.ends_with(".8")).collect();
        assert!(pages.len() > 10, "{pages:?}");
        for page in pages {
            let text = std::fs::read_to_string(page).unwrap();
            assert!(text.contains(r"\-\-json") && text.contains("Example"), "{page}");
        }
        assert!(run(&["status", "--help"]).contains(&format!("Example: {name} status")));
    }
    let checked =
        Outcome::of(std::process::Command::new(binary("southd")).args(["check", "--json", "absent.json"]));
    let shown: Value = serde_json::from_str(&checked.out).unwrap();
    assert_eq!(
        (checked.code, &shown["isValid"], &shown["problems"][0]["file"]),
        (Some(1), &json!(false), &json!("absent.json"))
    );
}
