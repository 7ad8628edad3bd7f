//! Tests of the safeguards of `southd-controller apply`: its warnings, its limit on deletions, and its question before
//! a prune.

use std::fs;
use std::process::Command;

use serde_json::json;
use southd_lab::*;

use crate::conformance::ApiLab;

const WARNING: &str = "will delete 2 resources, among them 1 running NIC:\n  /networkInterfaces/web\n";

/// Applies the directory `goal`, whose `nics.json` has `web`, which runs, and `app`, which does not.
fn with_running_nic(ApiLab { lab, controllers, api, .. }: &ApiLab) {
    let mut rest = HostLab::two_host_goal();
    let nics = ["web", "app"].map(|nic| rest.0.remove(&format!("/networkInterfaces/{nic}")));
    fs::create_dir_all(lab.path("goal/vms")).unwrap();
    lab.write("goal/rest.json", rest.to_json());
    lab.write("goal/nics.json", json!(nics).to_string());
    controllers[0].apply(&lab.path("goal")).stdout();
    let mut host = controllers[0].fake_agent("/servers/h1", "/servers/h1");
    host.transaction();
    host.say(&json!({"type": "facts", "ports": {"web": true, "app": false}})).unwrap();
    eventually("the port is seen", || {
        let preview = api.try_send("POST", "/southd/v2/apply?dryRun=true&prune=true", &[], &rest.to_json());
        preview.unwrap().expect(200)["running"] == json!(["/networkInterfaces/web"])
    });
}

fn prune(ApiLab { lab, controllers, .. }: &ApiLab, flags: &[&str]) -> Command {
    let mut command = controllers[0].command("apply");
    command.arg("--prune").args(flags).arg(lab.path("goal"));
    command
}

#[test]
fn a_prune_of_an_emptied_file_names_the_running_nics_first_and_keeps_to_its_limit() {
    let api_lab @ ApiLab { lab, api, controllers, .. } = &ApiLab::new(false);
    with_running_nic(api_lab);
    lab.write("goal/nics.json", "");
    let said = Outcome::of(&mut prune(api_lab, &["--max-deletes", "1"])).refusal();
    assert!(said.contains(WARNING) && said.contains("--max-deletes is 1"), "{said}");
    let rest = fs::read_to_string(lab.path("goal/rest.json")).unwrap();
    api.try_send("POST", "/southd/v2/apply?prune=true&maxDeletes=1", &[], &rest).unwrap().expect(400);
    api.get("/networkInterfaces/web").expect(200);

    let done = Outcome::of(&mut prune(api_lab, &["--max-deletes", "2"]));
    assert!(done.err.contains(WARNING) && done.stdout().contains("2 deleted"));
    api.get("/networkInterfaces/web").expect(404);
    let log = controllers[0].log();
    assert!(
        log.contains("the operator lab deleted /networkInterfaces/app, /networkInterfaces/web\n"),
        "{log}"
    );
    assert!(
        log.lines().any(|line| line.contains("lab created") && line.contains("/virtualNetworks/red")),
        "{log}"
    );
}

#[test]
fn on_a_terminal_a_prune_asks_before_it_deletes_the_nics_of_a_subdirectory() {
    let api_lab @ ApiLab { lab, api, .. } = &ApiLab::new(false);
    for (flags, answer, status) in [(&[][..], "\n", 200), (&[], "y\n", 404), (&["--yes"], "n\n", 404)] {
        with_running_nic(api_lab);
        fs::rename(lab.path("goal/nics.json"), lab.path("goal/vms/nics.json")).unwrap();
        let (command, mut terminal) = (prune(api_lab, flags), Command::new("script"));
        let words = [command.get_program()].into_iter().chain(command.get_args());
        let line: String = words.map(|word| format!("'{}' ", word.display())).collect();
        terminal.args(["--quiet", "--return", "--command", &line, "/dev/null"]);
        terminal.envs(command.get_envs().filter_map(|(name, value)| Some((name, value?))));
        let output = terminal.stdin(fs::File::open(lab.write("answer", answer)).unwrap()).output().unwrap();
        let (ended, said) = (output.status, String::from_utf8_lossy(&output.stdout).replace('\r', ""));
        assert!(said.contains("goal/vms\" is a subdirectory") && said.contains(WARNING), "{said}");
        assert_eq!(said.contains("Delete them?"), flags.is_empty());
        assert_eq!((api.get("/networkInterfaces/web").status, ended.success()), (status, status == 404));
    }
}

#[test]
fn strict_refuses_an_unknown_property_of_which_apply_otherwise_warns() {
    let ApiLab { lab, api, controllers, .. } = &ApiLab::new(false);
    let mut goal = HostLab::two_host_goal();
    let apply = |goal: &Goal, flags: &[&str]| {
        Outcome::of(controllers[0].command("apply").args(flags).arg(lab.write("goal.json", goal.to_json())))
    };
    apply(&goal, &["--strict", "--dry-run"]).stdout();
    let said = apply(goal.set_nic("web", "colour", "green"), &["--strict"]).refusal();
    assert!(said.starts_with("error: ") && said.contains("colour is unknown"), "{said}");
    api.get("/networkInterfaces/web").expect(404);
    let lenient = apply(&goal, &[]);
    assert!(lenient.err.starts_with("warning: ") && lenient.err.contains("colour") && lenient.succeeded());
}
