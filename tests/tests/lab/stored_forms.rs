//! Tests of what a GET shows of a resource that was written in an unusual form.

use std::fs;
use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::json;
use southd_lab::*;

#[test]
fn a_tag_with_the_json_parsers_reserved_key_is_text() {
    const TAG: &str = r#""$serde_json::private::RawValue":"text""#;
    let mut lab = HostLab::following(&HostLab::two_host_goal(), Attachment::Veth, Source::Controller);
    let acl = format!(
        r#"{{"resourceRef":"/accessControlLists/odd","tags":{{"owner":"db",{TAG}}},"properties":{{"inboundDefaultAction":"Deny"}}}}"#
    );
    let (controller, answer) = (lab.controller(), lab.path("answer.json"));
    let call = |arguments: &[&str]| {
        let arguments = [arguments, &["--output", answer.to_str().unwrap()]].concat();
        let (status, _) = controller.curl("operator", "/networking/v1/accessControlLists/odd", &arguments);
        (status, fs::read_to_string(&answer).unwrap().contains(TAG))
    };
    assert_eq!(
        call(&["-X", "PUT", "-H", "x-ms-client-request-id: kept", "--data-binary", &acl]),
        (201, true)
    );
    controller.stop(Signal::SIGTERM);
    controller.start(&[]);
    assert_eq!(call(&[]), (200, true));
    let listed = Outcome::of(controller.command("get").arg("/accessControlLists")).stdout();
    assert!(listed.replace(' ', "").contains(TAG) && !listed.contains(r#""": null"#), "{listed}");

    let nic = lab.write_file(
        "nic.json",
        format!(r#"{{"resourceRef":"/networkInterfaces/a","properties":{{}},"tags":{{{TAG}}}}}"#),
    );
    assert!(Outcome::of(Command::new(binary("southd")).arg("check").arg(&nic)).stdout().contains("derived"));

    assert!(lab.vm("web").reaches("10.1.2.4"));
    lab.change(|goal| goal.attach_acl("db", "odd"));
    lab.drops("db", "DropAclDefaultIn").ping(lab.vm("web"), "10.1.2.4");
}

#[test]
fn a_get_has_the_schemas_types_and_spellings_and_empty_lists() {
    let lab = Lab::new();
    let controller = Controller::new(&lab.router("router", &["192.0.2.1/24"]), "192.0.2.1");
    let mut goal = Goal::default();
    goal.acl("web", "deny", &["ssh 200 inbound allow tcp * * 22"]).put("/routeTables/empty", json!({}));
    let file = lab.write("goal.json", goal.to_json());
    controller.apply(&file).stdout();

    let acl = controller.get("/accessControlLists/web");
    for rule in [&acl["properties"]["aclRules"][0], &controller.get("/accessControlLists/web/aclRules/ssh")] {
        let shown = ["priority", "type", "action", "protocol"].map(|name| &rule["properties"][name]);
        assert_eq!(json!(shown), json!([200, "Inbound", "Allow", "TCP"]));
    }
    let table = controller.get("/routeTables/empty");
    assert_eq!(table["properties"]["routes"], json!([]));
    assert_eq!(controller.get("/routeTables")["value"][0]["properties"]["routes"], json!([]));

    for shown in [acl, table] {
        assert_eq!(controller.put(shown["resourceRef"].as_str().unwrap(), &shown).1["etag"], shown["etag"]);
    }
    assert!(controller.apply(&file).stdout().contains("2 unchanged"));
}
