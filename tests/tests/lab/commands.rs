//! Tests of the controller's commands `apply`, `get` and `delete`, and of the example controller in Python.

use nix::sys::signal::Signal;
use serde_json::{Value, json};
use southd_lab::*;

use crate::conformance::{ApiLab, everything};
use crate::controller::ControllerLab;

#[test]
fn apply_shows_what_it_changes_and_prunes_only_when_asked() {
    let ApiLab { lab, controllers, api, .. } = &ApiLab::new(false);
    let run = |command, words: &[&str]| Outcome::of(controllers[0].command(command).args(words));
    let apply = |goal: &Goal, flags: &[&str]| {
        run("apply", &[flags, &[lab.write("goal.json", goal.to_json()).to_str().unwrap()]].concat())
    };
    let mut goal = everything();
    assert!(apply(&goal, &["--dry-run"]).stdout().contains("+ /servers/h1\n"));
    assert_eq!(api.get("/servers/h1").status, 404);
    apply(&goal, &[]).stdout();

    // web2 has a port block of the load balancer that changes.
    goal.0.remove("/networkInterfaces/web2");
    goal.set("/accessControlLists/web", "aclRules/1/properties/action", "Allow")
        .set("/credentials/login", "value", "hunter3")
        .set("/loadBalancers/web", "outboundPortsPerBackend", 1008)
        .acl("new\nline", "Deny", &[""; 0]);
    let changes = "+ /accessControlLists/new\\nline\n~ /credentials/login\n~ /accessControlLists/web\n    \
        aclRules[\"b\"].action: \"Deny\" -> \"Allow\"\n~ /loadBalancers/web\n    outboundPortsPerBackend: (absent) -> 1008\n\
        - /networkInterfaces/web2\n";
    let counts = format!(
        "{0} resources: 1 created, 3 updated, {1} unchanged, 1 deleted",
        goal.0.len(),
        goal.0.len() - 4
    );
    assert_eq!(
        apply(&goal, &["--prune", "--dry-run"]).stdout(),
        format!("{changes}{counts}; a dry run, so nothing was changed\n")
    );
    assert!(apply(&goal, &["--prune"]).stdout().starts_with(&format!("{changes}{counts}; revision ")));
    assert_eq!(api.get("/networkInterfaces/web2").status, 404);

    goal.0.remove("/accessControlLists/web");
    goal.0.remove("/networkInterfaces/web3");
    assert!(apply(&goal, &["--prune"]).refusal().contains("InUseAccessControlListCannotBeDeleted"));
    assert!(apply(&Goal::default(), &["--prune"]).refusal().contains("would delete all"));
    assert!(apply(&goal, &[]).stdout().contains(" 0 created, 0 updated"));

    let shown: Value = serde_json::from_str(&run("get", &["networkInterfaces/WEB3"]).stdout()).unwrap();
    assert_eq!(shown["resourceRef"], "/networkInterfaces/web3");
    let said =
        run("delete", &["/accessControlLists/new\nline", "/accessControlLists/web/aclRules/x"]).stdout();
    assert_eq!(
        said,
        "/accessControlLists/new\\nline is deleted\n/accessControlLists/web/aclRules/x was absent\n"
    );
    assert!(run("delete", &["/servers/h1"]).refusal().contains("is in use by"));
    assert!(run("get", &["/server/h1"]).refusal().contains("did you mean servers"));

    // A list that `get` printed is a goal file.
    let printed = lab.write("acls.json", run("get", &["/accessControlLists"]).stdout());
    assert!(controllers[0].apply(&printed).stdout().contains("1 unchanged"));
}

#[test]
fn apply_waits_for_the_hosts_and_prunes_no_server_that_has_a_learned_nic() {
    let mut lab = ControllerLab::new();
    lab.web.connect("10.1.1.5:80");
    let apply = |goal: &Goal, flags: &[&str]| {
        Outcome::of(
            lab.controller.command("apply").args(flags).arg(lab.lab.write("goal.json", goal.to_json())),
        )
    };
    let signal = |signal| lab.hosts[1].with_agent(|agent| agent.signal(signal));
    signal(Signal::SIGSTOP);
    let said = apply(lab.goal.acl("db", "Deny", &[""; 0]), &["--wait", "0.2"]).refusal();
    assert!(said.contains("/servers/h2 has not reported") && said.contains("not in force"), "{said}");
    signal(Signal::SIGCONT);
    apply(&lab.goal, &["--wait", "30"]).stdout();
    lab.hosts[1].drops("/networkInterfaces/db", "DropAclDefaultIn").connection(&lab.web, "10.1.1.5:80");

    lab.goal.0.remove("/servers/h2");
    assert!(apply(&lab.goal, &["--prune"]).refusal().contains("InUseServerCannotBeDeleted"));
}

#[test]
fn the_python_example_drives_real_agents() {
    let mut lab = HostLab::two_hosts();
    let (goal, pki) = (lab.lab.path("goal.json"), Controller::stopped(&lab.router, "192.0.2.1", 0, None));
    let mut python = lab.router.command("/usr/bin/python3");
    python.arg(example("controller.py")).arg(pki.channel()).arg(pki.pki()).arg(goal);
    lab.router.spawn(&mut python, "python.log");
    for host in ["h1", "h2"].map(|host| lab.host(host)) {
        host.stop(Signal::SIGTERM);
        Outcome::of(&mut host.southd("cleanup")).stdout();
        host.follow(&pki);
    }
    let has_heard = |lab: &HostLab, words: Value| {
        let log = std::fs::read_to_string(lab.lab.path("python.log")).unwrap();
        log.lines().any(|line| serde_json::from_str::<Value>(line).is_ok_and(|line| line == words))
    };
    lab.settle();
    lab.vm("db").serve(80);
    let stream = lab.vm("web").connect("10.1.2.4:80");
    lab.write(|goal| goal.acl("shut", "Deny", &[""; 0]).attach_acl("db", "shut"));
    eventually("it is reported", || {
        has_heard(&lab, json!(["/servers/h2", "/accessControlLists/shut", "Success"]))
    });
    lab.drops("db", "DropAclDefaultIn").stream(&stream);

    lab.goal = HostLab::two_host_goal();
    lab.write(|goal| goal);
    eventually("the ACL is gone", || lab.host("h2").status().state("shut").is_empty());
    lab.vm("web").connect("10.1.2.4:80");
    assert_eq!(pki.fake_agent("/servers/h1", "/servers/h2").transaction()[0]["type"], "refusal");
}
