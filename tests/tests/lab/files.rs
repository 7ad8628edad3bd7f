//! Tests of agents that read their goal from files, including files that are broken or half written.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;

use nix::sys::signal::Signal;
use serde_json::json;
use southd_lab::*;

#[test]
fn a_file_that_does_not_parse_leaves_the_goal_in_force_even_across_a_reboot() {
    let lab = HostLab::two_hosts();
    let (h1, web) = (lab.host("h1"), lab.vm("web"));
    lab.write_file("goal.json", &lab.goal.to_json()[..500]);
    eventually("it is reported", || {
        h1.status().says("h1", &["Failure", "goal.json", "does not parse", "stays in force"])
    });
    assert!(web.reaches("10.1.2.4"));

    h1.stop(Signal::SIGKILL);
    h1.run("tc qdisc del dev web clsact").stdout();
    h1.ip("link delete southd-vxlan");
    fs::remove_dir_all(h1.directory("bpf")).unwrap();
    let unswitched = web.attempt_ping("10.1.2.4");
    h1.start();
    assert!(web.reaches("10.1.2.4") && !unswitched.is_answered());
    assert_eq!(h1.directory("state").join("goal.jsonl").metadata().unwrap().permissions().mode() & 0o77, 0);

    lab.write_file("goal.json", lab.goal.to_json());
    assert_eq!(h1.settle().state("h1"), "Success");
}

#[test]
fn nothing_is_swept_while_there_is_no_goal_at_all() {
    let lab = HostLab::two_hosts();
    let h1 = lab.host("h1");
    h1.stop(Signal::SIGKILL);
    fs::write(h1.directory("state").join("goal.jsonl"), "garbage\n").unwrap();
    h1.start_with(&["--goal", lab.path("absent.json").to_str().unwrap()]);
    eventually("it is reported", || {
        h1.status().says("h1", &["Failure", "absent.json", "no goal", "goal.jsonl.unreadable"])
    });
    assert!(lab.vm("web").reaches("10.1.2.4"));
}

#[test]
fn a_file_that_is_rewritten_in_place_is_not_read_until_it_is_closed() {
    let lab = HostLab::two_hosts();
    let h1 = lab.host("h1");
    let mut file = File::create(lab.path("goal.json")).unwrap();
    assert!(Outcome::of(h1.southd("status").args(["--wait", "0.5"])).refusal().contains("open for writing"));
    assert!(lab.vm("web").reaches("10.1.2.4"));
    file.write_all(lab.goal.to_json().as_bytes()).unwrap();
    drop(file);
    assert_eq!(h1.settle().0["revision"], 1);
}

#[test]
fn a_directory_is_watched_for_files_that_come_and_go() {
    let lab = HostLab::two_hosts();
    let (h1, directory) = (lab.host("h1"), lab.path("goal.d"));
    let mut rest = lab.goal.clone();
    let app = rest.0.remove("/networkInterfaces/app").unwrap();
    fs::create_dir(&directory).and(fs::write(directory.join("rest.json"), rest.to_json())).unwrap();
    fs::write(directory.join("notes.txt"), "not a goal").unwrap();
    h1.stop(Signal::SIGTERM);
    h1.follow_files(&directory);
    h1.settle();
    h1.drops("h1", "DropPortBlockedOut").ping(lab.vm("app"), "10.1.1.4");

    fs::write(directory.join("app.JSON"), app.to_string()).unwrap();
    assert!(lab.vm("app").reaches("10.1.1.4"));
    fs::remove_file(directory.join("app.JSON")).unwrap();
    assert_eq!(h1.settle().state("app"), "");
    h1.drops("h1", "DropPortBlockedOut").ping(lab.vm("app"), "10.1.1.4");
}

#[test]
fn an_emptied_file_and_an_unknown_property_are_warned_of() {
    let lab = HostLab::two_hosts();
    let (h1, directory) = (lab.host("h1"), lab.path("goal.d"));
    let mut rest = lab.goal.clone();
    let app = rest.0.remove("/networkInterfaces/app").unwrap();
    rest.properties("/networkInterfaces/web")["colour"] = json!("red");
    fs::create_dir(&directory).and(fs::write(directory.join("rest.json"), rest.to_json())).unwrap();
    h1.stop(Signal::SIGTERM);
    h1.follow_files(&directory);
    let is_logged = |words| fs::read_to_string(lab.path("h1.log")).unwrap().contains(words);
    for text in ["", "null"] {
        fs::write(directory.join("app.json"), app.to_string()).unwrap();
        eventually("all is well", || h1.status().state("h1") == "Success");
        fs::write(directory.join("app.json"), text).unwrap();
        eventually("it is reported", || h1.status().says("h1", &["Warning", "app.json: is empty or null"]));
        let checked = Outcome::of(std::process::Command::new(binary("southd")).arg("check").arg(&directory));
        assert!(checked.stdout().contains("app.json: is empty or null"));
    }
    assert!(
        is_logged("app.json: is empty or null") && is_logged("/networkInterfaces/web: colour is unknown")
    );

    ["app.json", "rest.json"].iter().for_each(|name| fs::remove_file(directory.join(name)).unwrap());
    eventually("it is reported", || h1.status().says("h1", &["goal.d: has no *.json file"]));
}

#[test]
fn one_bad_resource_harms_only_itself() {
    let mut goal = HostLab::two_host_goal();
    goal.acl("old", "Deny", &["ssh 100 Inbound Allow TCP * * 22"]).attach_acl("db", "old");
    let mut lab = HostLab::new(&goal, Attachment::Veth);
    lab.vm("db").serve(22);
    lab.vm("db").serve(80);
    lab.write(|goal| {
        goal.properties("/networkInterfaces/app")["ipConfigurations"][0]["properties"]["privateIPAddress"] =
            json!("10.1.1.4");
        let bad = ["ssh 100 Inbound Allow TCP * * 22-"];
        goal.acl("old", "Permit", &bad).acl("new", "Permit", &bad).attach_acl("peer", "new")
    });
    let cause = r#"aclRules["ssh"].destinationPortRange "22-" is not a port or a range (AclRuleInvalidDestinationPortRange)"#;
    eventually("h2 reports it", || {
        lab.status_at("db").says("old", &["Failure", "goal.json", cause, "last good version"])
    });
    eventually("h1 reports it", || lab.status_at("app").says("app", &["Failure", "PrivateIPAddressInUse"]));
    assert!(lab.status_at("db").says("db", &["Warning", "last good version"]));
    assert!(
        lab.status_at("peer")
            .says("peer", &["Failure PortBlocked its ACL /accessControlLists/new is invalid", cause])
    );
    assert_eq!(lab.status_at("web").state("web"), "Success");

    let web = lab.vm("web");
    web.connect("10.1.2.4:22");
    lab.drops("db", "DropAclDefaultIn").connection(web, "10.1.2.4:80");
    assert!(web.reaches("10.1.1.5"));
    lab.drops("peer", "DropPortBlockedIn").ping(web, "10.1.1.6");
    lab.drops("peer", "DropPortBlockedOut").ping(lab.vm("peer"), "10.1.1.4");

    lab.change(|goal| {
        *goal = HostLab::two_host_goal();
        goal
    });
    lab.vm("web").connect("10.1.2.4:80");
    assert!(lab.vm("web").reaches("10.1.1.6") && lab.vm("peer").reaches("10.1.1.4"));
}

#[test]
fn a_full_disk_is_reported_and_leaves_the_old_saved_goal_whole() {
    let mut lab = HostLab::two_hosts();
    // Under the lab's own mount point, so that it goes with the lab.
    let disk = lab.path("bpf/disk");
    fs::create_dir(&disk).unwrap();
    Outcome::of(
        std::process::Command::new("mount").args(["-t", "tmpfs", "-o", "size=64k", "disk"]).arg(&disk),
    )
    .stdout();
    lab.host("h1").stop(Signal::SIGTERM);
    fs::remove_dir_all(lab.host("h1").directory("state")).unwrap();
    std::os::unix::fs::symlink(&disk, lab.host("h1").directory("state")).unwrap();
    lab.host("h1").start();
    lab.settle();

    let rules: Vec<_> = (100..1100).map(|n| format!("r{n} {n} Inbound Allow TCP * * {n}")).collect();
    lab.change(|goal| goal.acl("large", "Deny", &rules).attach_acl("web", "large"));
    let h1 = lab.host("h1");
    assert!(h1.status().says("h1", &["Warning", "No space left", "older goal"]));
    lab.drops("web", "DropAclDefaultIn").ping(lab.vm("db"), "10.1.1.4");

    h1.stop(Signal::SIGKILL);
    lab.write_file("goal.json", "{");
    h1.start();
    eventually("the old goal is in force", || h1.status().says("h1", &["revision 1 stays in force"]));
    assert!(lab.vm("db").reaches("10.1.1.4"));
}

#[test]
fn hosts_derive_the_same_values_that_check_prints() {
    let mut lab = HostLab::two_hosts();
    lab.change(|goal| {
        goal.properties("/virtualNetworks/red")["subnets"][1]["properties"]["virtualSubnetId"].take();
        goal.nic("auto", "h2", "red", &["10.1.2.9"]);
        let nic = goal.properties("/networkInterfaces/auto");
        nic["privateMacAddress"].take();
        nic["ipConfigurations"][0]["properties"]["privateIPAddress"].take();
        goal
    });
    let printed =
        Outcome::of(std::process::Command::new(binary("southd")).arg("check").arg(lab.path("goal.json")))
            .stdout();
    let derived = |name: &str| {
        printed.lines().find_map(|line| Some(line.split_once(&format!("{name} is "))?.1)).expect(&printed)
    };
    let address = derived("privateIPAddress");
    let vm =
        Vm::new(&lab.lab, "auto", derived("privateMacAddress"), &[format!("{address}/24").parse().unwrap()]);
    vm.plug_into(lab.host("h2"), Attachment::Veth, |port| lab.host("h2").attach("auto", port));
    assert!(lab.vm("web").reaches(address) && derived("virtualSubnetId") != "5001");
}
