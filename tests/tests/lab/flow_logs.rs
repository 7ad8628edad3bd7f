//! Tests of flow logs: the records that ACL rules write, and the bounds on their rate and size.

use std::path::Path;

use nix::sys::signal::Signal;
use serde_json::{Value, json};
use southd_lab::*;

fn audit_in<'a>(goal: &'a mut Goal, directory: &str) -> &'a mut Goal {
    goal.put("/auditingSettings/configuration", json!({"outputDirectory": directory}))
}

fn start_lab(source: Source) -> HostLab {
    let rules = [
        "web 100 Inbound Allow TCP * * 80",
        "no 101 Inbound Deny All * * 22",
        "quiet 102 Inbound Allow TCP * * 81",
    ];
    let mut goal = HostLab::two_host_goal();
    goal.acl("db", "Permit", &rules).attach_acl("db", "db").set(
        "/accessControlLists/db",
        "aclRules/2/properties/logging",
        "Disabled",
    );
    let mut lab = HostLab::following(&goal, Attachment::Veth, source);
    for host in ["h1", "h2"].map(|name| lab.host(name)) {
        host.restart_with(&["--audit-root", &host.directory("audit").to_string_lossy()]);
    }
    lab.change(|goal| audit_in(goal, "firewall"));
    [80, 81].into_iter().for_each(|port| lab.vm("db").serve(port));
    lab
}

/// Makes a host keep flow logs, and returns a function that reads them.
pub fn turn_on(lab: &mut HostLab, host: &str) -> impl Fn() -> Vec<Value> + use<> {
    let root = lab.host(host).directory("audit");
    lab.host(host).restart_with(&["--audit-root", &root.to_string_lossy()]);
    lab.change(|goal| audit_in(goal, "firewall"));
    move || records(&root.join("firewall"))
}

fn records(directory: &Path) -> Vec<Value> {
    let mut files: Vec<_> =
        std::fs::read_dir(directory).into_iter().flatten().map(|file| file.unwrap().path()).collect();
    files.sort();
    let text: String = files.iter().map(|file| std::fs::read_to_string(file).unwrap_or_default()).collect();
    text.lines().filter_map(|line| serde_json::from_str(line).ok()).collect()
}

#[test]
fn rules_that_log_leave_records_where_the_host_allows() {
    let mut lab = start_lab(Source::Controller);
    let root = lab.host("h2").directory("audit");
    let directory = root.join("firewall");
    lab.vm("web").connect("10.1.2.4:81");
    let stream = lab.vm("web").connect("10.1.2.4:80");
    assert!(stream.echoes(100_000));
    // A record waits for an agent that is away.
    lab.host("h2").stop(Signal::SIGTERM);
    lab.vm("web").udp("[fd00:2::4]:22").send(b"x").unwrap();
    lab.host("h2").start();
    eventually("both are written", || records(&directory).len() >= 2);
    let [mut allowed, denied] = <[Value; 2]>::try_from(records(&directory)).unwrap();
    let time = allowed["time"].take();
    let expected = json!({
        "time": null, "nic": "/networkInterfaces/db", "direction": "Inbound", "protocol": 6,
        "sourceAddress": "10.1.1.4", "sourcePort": stream.0.local_addr().unwrap().port(),
        "destinationAddress": "10.1.2.4", "destinationPort": 80, "verdict": "Allow", "rule": "/accessControlLists/db/aclRules/web",
        "acl": "/accessControlLists/db",
    });
    assert_eq!(allowed, expected);
    assert!(
        denied["verdict"] == "Deny" && denied["sourceAddress"] == "fd00:1::4" && denied["protocol"] == 17
    );
    let time = time.as_str().unwrap();
    assert!(directory.join(format!("firewall-{}.jsonl", &time[..13])).exists());
    let recently = |when| lab.router.run(&format!("date -u -d {when} +%FT%T")).stdout();
    assert!((recently("-5min")..recently("+1min")).contains(&time.to_owned()), "{time}");

    std::os::unix::fs::symlink(lab.path(""), root.join("link")).unwrap();
    for outside in [&lab.path("outside").to_string_lossy(), "../../outside", "link/outside", "C:\\outside"] {
        lab.change(|goal| audit_in(goal, outside));
        assert!(lab.controller().status().says("h2", &["Warning", "cannot keep flow logs"]), "{outside}");
    }
    lab.vm("web").connect("10.1.2.4:80");
    lab.await_counter("db", "LostAuditRecords");
    assert!(!lab.path("outside").exists());

    let disable = |goal: &mut Goal, kinds: &[&str]| _ = goal.set("/servers/h2", "auditingEnabled", kinds);
    for (kinds, expected) in [(&["Firewall", "Disabled"][..], 2), (&["Firewall"], 3)] {
        lab.change(|goal| {
            disable(goal, kinds);
            audit_in(goal, &directory.to_string_lossy())
        });
        lab.vm("web").connect("10.1.2.4:80");
        assert!(lab.host("h2").settle().state("h2") == "Success" && records(&directory).len() == expected);
    }
}

#[test]
fn what_one_acl_allows_and_the_other_denies_is_recorded_as_denied() {
    let mut lab = start_lab(Source::Files);
    lab.change(|goal| {
        goal.acl("all", "Permit", &["all 100 Inbound Allow All * * *"]);
        goal.set_subnets("red", &[1], "accessControlList", goal::link("/accessControlLists/all"))
    });
    lab.vm("web").udp("10.1.2.4:22").send(b"x").unwrap();
    lab.vm("web").connect("10.1.2.4:80");
    let directory = lab.host("h2").directory("audit").join("firewall");
    eventually("they are written", || records(&directory).len() >= 3);
    let said: Vec<_> =
        records(&directory).iter().map(|it| json!([it["destinationPort"], it["verdict"]])).collect();
    assert_eq!(json!(said), json!([[22, "Deny"], [80, "Allow"], [80, "Allow"]]));
}

#[test]
fn rate_and_disk_are_bounded_and_every_record_is_written_or_counted() {
    let mut lab = start_lab(Source::Files);
    let directory = lab.host("h2").directory("audit").join("firewall");
    let old = ["firewall-2020-01-01T00.jsonl", "firewall-2020-01-01T01.jsonl", "notes.txt"]
        .map(|name| directory.join(name));
    old.iter().for_each(|file| std::fs::write(file, vec![b'\n'; 500 << 10]).unwrap());
    lab.host("h2").restart_with(&["--audit-max-mib", "1"]);
    let socket = lab.vm("web").udp("10.1.2.4:22");
    let flood = || (0..3000).for_each(|_| assert_eq!(socket.send(b"x").unwrap(), 1));
    let is_all_told = || {
        records(&directory).len() as u64 + lab.counter("db", "LostAuditRecords")
            == lab.counter("db", "DropAclRuleIn")
    };
    flood();
    eventually("each is written or counted", is_all_told);
    assert!(lab.counter("db", "LostAuditRecords") > 0 && !old[0].exists());
    eventually("its share is filled", || {
        flood();
        lab.status_at("db").says("h2", &["Warning", "/networkInterfaces/db has filled its share"])
    });
    // Another NIC's records are still written, until the files have no room.
    lab.change(|goal| goal.attach_acl("peer", "db"));
    let other = lab.vm("web").udp("10.1.1.6:22");
    other.send(b"x").unwrap();
    eventually("it is written", || {
        records(&directory).iter().any(|it| it["nic"] == "/networkInterfaces/peer")
    });
    let later = directory.join("firewall-9999-01-01T00.jsonl");
    std::fs::write(&later, vec![b'\n'; 1 << 20]).unwrap();
    eventually("the files are full", || {
        other.send(b"x").unwrap();
        lab.status_at("db").says("h2", &["Warning", "they fill audit-max-mib"])
    });
    std::fs::remove_file(later).unwrap();
    let bytes: u64 =
        std::fs::read_dir(&directory).unwrap().map(|file| file.unwrap().metadata().unwrap().len()).sum();
    assert!(old[2].exists() && !old[1].exists() && bytes <= (2 * 257 + 500) << 10, "{bytes}");
}
