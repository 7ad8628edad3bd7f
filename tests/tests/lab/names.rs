//! Tests that identifiers with special characters stay plain text in files, logs, commands and metrics.

use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::path::{Path, PathBuf};

use serde_json::json;
use southd_lab::goal::link;
use southd_lab::*;

const NAMES: [&str; 3] =
    ["..", "-a b\"c'd\\e%2F$(touch pwned);{x}#=,*?", "имя 名\u{202e}\u{1b}[2J\r\nFORGED: 1\n}\nconn x"];

fn paths_under(directory: &Path) -> Vec<PathBuf> {
    let entries = directory.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    entries.flat_map(|path| [paths_under(&path), vec![path]].concat()).collect()
}

fn is_plain(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_./@".contains(&byte)) && !text.contains("..")
}

/// Nothing in it can begin a line or steer a terminal.
#[track_caller]
fn assert_stays_text(text: &str) {
    assert!(!text.contains(['\u{1b}', '\u{202e}', '\r']) && !text.contains("\nFORGED"), "{text}");
}

/// Everything of one tenant has the same name.
fn add_tenant<'a>(goal: &'a mut Goal, name: &str, number: u8) -> &'a mut Goal {
    goal.network(name, 6000 + 10 * usize::from(number), &[&format!("10.{number}.1.0/24"), "10.1.9.0/24"])
        .nic(name, "h1", name, &[&format!("10.{number}.1.4")]);
    goal.acl(name, "Permit", &["rule 100 Inbound Allow TCP * * 80"]).attach_acl(name, name);
    goal.set(&format!("/accessControlLists/{name}"), "aclRules/0/resourceId", name);
    let probe = json!({"protocol": "Http", "port": 81, "requestPath": name, "intervalInSeconds": 1, "numberOfProbes": 100});
    goal.balancer(name, &[&format!("203.0.113.2{number}")])
        .join(name, name)
        .child(name, "probes", name, probe);
    goal.forward(name, 80, 80, json!({"probe": name})).forward(name, 82, 80, json!({}));
    let ipsec = json!({"connectionType": "IPSec", "destinationIPAddress": format!("198.51.100.2{number}"),
        "ipSecConfiguration": {"authenticationMethod": "PSK", "sharedSecret": name}});
    goal.tenant(name, &[1]).l3(name, name, (0, number), &["10.9.0.0/24"]).connect(
        name,
        &format!("{name}2"),
        &[],
        ipsec,
    )
}

#[test]
fn hostile_identifiers_stay_text_everywhere() {
    let mut lab = FullLab::new(&FullLab::goal(), Attachment::Veth);
    let charon = Strongswan::new(lab.node("g1"));
    lab.node("h1").restart_with(&["--audit-root", &lab.node("h1").directory("audit").to_string_lossy()]);
    lab.write(|goal| {
        (2..).zip(NAMES).for_each(|(number, name)| _ = add_tenant(goal, name, number));
        goal.dns("example", &[])
            .put("/auditingSettings/configuration", json!({"outputDirectory": "firewall"}))
    });
    let [h1, m1, g1] = ["h1", "m1", "g1"].map(|name| lab.node(name));
    for (number, name) in (2..).zip(NAMES) {
        let (mac, addresses) = lab.goal.guest(name);
        let vm = Vm::new(&lab.lab, &format!("vm{number}"), mac, &addresses);
        let page = vm.enter(|| TcpListener::bind("0.0.0.0:81")).unwrap();
        socket2::SockRef::from(&page).set_read_timeout(Some(TIMEOUT)).unwrap();
        vm.serve(80);
        vm.plug_into(h1, Attachment::Veth, |port| {
            drop(Outcome::of(h1.southd("attach").args(["--", name, port])).stdout())
        });

        let lines = BufReader::new(page.accept().unwrap().0).lines().map(Result::unwrap);
        let request: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
        assert!(
            request.len() == 4 && request[0].split(' ').count() == 3 && request[0].is_ascii(),
            "{request:?}"
        );
        let vip = at(&format!("203.0.113.2{number}"), 82);
        eventually("its VIP answers", || {
            lab.client.try_connect(&vip, POLL_TIMEOUT).is_ok_and(|it| it.echoes(1))
        });
        lab.branch.configure_l3_peer("lan", number, &[&format!("10.{number}.1.0/24")]);
        eventually("its site answers", || vm.reaches(&format!("172.16.{number}.2")));

        let hits: Vec<_> = h1
            .status()
            .counters(&format!("accessControlLists/{name}"))
            .map(|it| (it.0.to_owned(), it.1))
            .collect();
        assert!(hits.iter().any(|(counter, count)| counter.ends_with(name) && *count > 0), "{hits:?}");
        let mut api = lab.controller().command("get");
        let shown = Outcome::of(api.arg(format!("/networkInterfaces/{name}"))).stdout();
        assert_eq!(serde_json::from_str::<serde_json::Value>(&shown).unwrap()["resourceId"], name);
    }

    // A slash cannot be part of an identifier, however it is written.
    let body = json!({"properties": {"logicalNetwork": link("/logicalNetworks/provider")}});
    assert_eq!(lab.controller().put("/virtualNetworks/..%2F..%2Fx", &body).0, 404);
    assert!(Outcome::of(h1.southd("attach").args(["../x", "web1"])).refusal().contains("no slash"));

    eventually("strongSwan has the tunnels", || {
        charon.swanctl("--list-conns").stdout().matches("IKEv2").count() == 3
    });
    assert_stays_text(&(charon.swanctl("--list-conns").stdout() + &charon.log()));
    let records =
        || paths_under(&h1.directory("audit")).iter().flat_map(std::fs::read_to_string).collect::<String>();
    eventually("each rule has left a record", || {
        NAMES.iter().all(|name| records().contains(json!(name).to_string()[1..].trim_end_matches('"')))
    });
    assert!(records().lines().all(|line| serde_json::from_str::<serde_json::Value>(line).is_ok()));
    for (node, commands) in [
        (h1, &["status", "routes", "ports", "flows", "counters"][..]),
        (m1, &["status", "bgp", "doctor"]),
        (g1, &["status", "routes"]),
    ] {
        commands
            .iter()
            .for_each(|command| assert_stays_text(&Outcome::of(&mut node.southd(command)).stdout()));
        let metrics = crate::monitoring::fetch(node, "127.0.0.1:7641/metrics");
        assert_stays_text(&metrics);
        assert!(
            metrics.contains("FORGED") && crate::monitoring::is_well_formed(&lab.lab, &metrics),
            "{metrics}"
        );
        assert!(node.ip("-brief link").lines().all(|line| is_plain(line.split(' ').next().unwrap())));
    }
    let traced = Outcome::of(m1.southd("trace").args(["--to", "203.0.113.24:82"])).stdout();
    assert!(traced.contains(r"\nFORGED"), "{traced}");
    assert_stays_text(&traced);
    assert_stays_text(&Outcome::of(&mut lab.controller().command("status")).stdout());
    assert_stays_text(&Outcome::of(h1.command(binary("southd")).arg("check").arg(lab.path("goal.json"))).out);
    for path in paths_under(&lab.path("")) {
        assert!(is_plain(&path.to_string_lossy()) && !path.ends_with("pwned"), "{path:?}");
        if path.extension().is_some_and(|extension| extension == "log") {
            assert_stays_text(&std::fs::read_to_string(path).unwrap());
        }
    }
    assert!(std::fs::read_to_string(lab.path("g1.log")).unwrap().contains(r"\nFORGED"));
}

#[test]
fn a_node_may_have_a_hostile_name_too() {
    let lab = Lab::new();
    let controller = Controller::new(&lab.namespace("controller"), "127.0.0.1");
    let node = format!("/servers/{}", NAMES[2]);
    let file = lab.write("goal.json", Goal::default().put(&node, json!({})).to_json());
    assert_stays_text(&controller.apply(&file).stdout());
    let tls_dir = controller.issue("node", "--node", &node);
    let mut agent = controller
        .namespace
        .enter(|| FakeAgent::connect(controller.channel().parse().unwrap(), &tls_dir, &node))
        .unwrap();
    assert!(agent.transaction().iter().any(|line| line["resource"]["resourceRef"] == node));
    agent.say(&json!({"type": "status", "applied": NAMES[2]})).unwrap();
    eventually("it is hung up on", || controller.log().contains("is away"));
    assert_stays_text(&(controller.log() + &Outcome::of(&mut controller.command("status")).stdout()));
    assert!(paths_under(&controller.pki()).iter().all(|path| is_plain(&path.to_string_lossy())));
}
