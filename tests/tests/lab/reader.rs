//! Tests of `southd check`, on files from other projects and on files with mistakes.

use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};
use southd_lab::*;

fn check(path: &Path) -> Outcome {
    Outcome::of(Command::new(binary("southd")).arg("check").arg(path))
}

fn check_bytes(bytes: impl AsRef<[u8]>) -> Outcome {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("goal.json"), bytes).unwrap();
    Outcome::of(Command::new(binary("southd")).args(["check", "goal.json"]).current_dir(&directory))
}

#[test]
fn each_rest_response_is_read_or_refused_by_property_name() {
    let Some(directory) = samples("rest-responses") else { return };
    let files: Vec<_> = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path()).collect();
    let (mut read, mut refused) = (0, 0);
    for file in files.iter().filter(|file| file.extension().is_some_and(|extension| extension == "json")) {
        let (outcome, text) = (check(file), fs::read_to_string(file).unwrap());
        if outcome.succeeded() {
            assert!(!outcome.out.lines().last().unwrap().starts_with("0 resources"), "{outcome:?}");
            read += 1;
            continue;
        }
        let said = outcome.refusal();
        assert!(said.contains("error: "), "{said}");
        for error in
            said.lines().filter_map(|line| line.strip_prefix(&format!("error: {}: ", file.display())))
        {
            let property = error.split_once(": ").unwrap().1.split([' ', '.', '[']).next().unwrap();
            assert!(property == "resourceRef" || text.contains(&format!("\"{property}\"")), "{error}");
        }
        refused += 1;
    }
    assert_eq!((read, refused), (4, 21));
}

#[test]
fn the_examples_are_valid() {
    for name in ["fabric.json", "demo.json"] {
        assert!(check(&example(name)).stdout().contains(" 0 errors"));
    }
}

#[test]
fn check_lists_every_problem_with_its_file_resource_property_and_code() {
    let mut goal = HostLab::two_host_goal();
    goal.acl("bad", "Deny", &["a 5 Inbound Allow TCP * * 70000", "b 200 Sideways Allow TCP 10.0.0.0/33 * *"]);
    goal.acl("inert", "", &["a 100 Inbound Allow TCP * * 22"]).attach_acl("web", "missing");
    goal.nic("twin", "h1", "red", &["10.1.1.5"]).nic("router", "h1", "red", &["10.1.1.1"]);
    goal.properties("/networkInterfaces/db")["privateMacAdress"] = json!("020000000099");
    let said = check_bytes(goal.to_json()).refusal();
    for (start, end) in [
        (r#"error: goal.json: /accessControlLists/bad: aclRules["a"].priority"#, "(InvalidAclRulePriority)"),
        (
            r#"error: goal.json: /accessControlLists/bad: aclRules["a"].destinationPortRange"#,
            "(AclRuleInvalidDestinationPortRange)",
        ),
        (r#"error: goal.json: /accessControlLists/bad: aclRules["b"].type"#, "(InvalidAclRuleType)"),
        (
            r#"error: goal.json: /accessControlLists/bad: aclRules["b"].sourceAddressPrefix"#,
            "(AclRuleInvalidSourceAddressPrefix)",
        ),
        (
            "error: goal.json: /networkInterfaces/web: ipConfigurations.accessControlList",
            "(InvalidResourceReference)",
        ),
        (
            "error: goal.json: /networkInterfaces/twin: ipConfigurations.privateIPAddress",
            "(PrivateIPAddressInUse)",
        ),
        (
            r#"error: goal.json: /networkInterfaces/router: ipConfigurations["0"].privateIPAddress"#,
            "(PrivateIPAddressInReservedRange)",
        ),
        ("warning: goal.json: /accessControlLists/inert: inboundDefaultAction", "set it to Deny or Permit"),
        ("warning: goal.json: /networkInterfaces/db: privateMacAdress", "did you mean privateMacAddress?"),
    ] {
        assert!(
            said.lines().any(|line| line.starts_with(start) && line.ends_with(end)),
            "{start} is not in:\n{said}"
        );
    }
    assert!(said.contains("7 errors, 2 warnings"), "{said}");
}

#[test]
fn an_unknown_property_is_a_warning_and_with_strict_an_error() {
    let (directory, mut goal) = (tempfile::tempdir().unwrap(), HostLab::two_host_goal());
    let file = directory.path().join("goal.json");
    let strictly = || Outcome::of(Command::new(binary("southd")).args(["check", "--strict"]).arg(&file));
    fs::write(&file, goal.acl("inert", "", &["a 100 Inbound Allow TCP * * 22"]).to_json()).unwrap();
    assert!(strictly().stdout().contains("0 errors, 1 warning"));

    goal.properties("/networkInterfaces/db")["colour"] = json!("red");
    fs::write(&file, goal.to_json()).unwrap();
    let said = format!("{}: /networkInterfaces/db: colour is unknown", file.display());
    assert!(check(&file).stdout().contains(&format!("warning: {said}")));
    assert!(strictly().refusal().contains(&format!("error: {said}")));
}

#[test]
fn input_past_a_limit_or_cut_short_is_refused_by_name() {
    let deep = |levels| {
        format!(r#"{{"resourceRef":"/servers/a","tags":{}{}}}"#, "[".repeat(levels), "]".repeat(levels))
    };
    let many = json!({"resourceRef": "/accessControlLists/a", "properties": {"aclRules": vec![Value::Null; 16_385]}});
    for (bytes, expected) in [
        (deep(100).into_bytes(), "nested deeper than the limit of 64"),
        (deep(1_000_000).into_bytes(), "recursion limit"),
        (many.to_string().into_bytes(), "limit of 16384"),
        (
            json!({"resourceRef": format!("/servers/{}", "x".repeat(249))}).to_string().into_bytes(),
            "1 to 248 bytes",
        ),
        (b"[{\"resourceRef\":".into(), "line 1 column"),
        (b"\xff\xfe[\0]".into(), "cut-off UTF-16"),
        (b"[\n\"\xe9\"]".into(), "not UTF-8 in line 2"),
    ] {
        let said = check_bytes(bytes).refusal();
        assert!(said.contains(expected), "{said}");
    }
    assert!(check(Path::new("/dev/zero")).refusal().contains("limit of 256 MiB"));
}

#[test]
fn macs_and_vnis_come_from_the_configured_ranges_until_those_are_used_up() {
    let mut goal = HostLab::two_host_goal();
    goal.put(
        "/macPools/p",
        json!({"startMacAddress": "02-AA-00-00-00-07", "endMacAddress": "02-AA-00-00-00-07"}),
    );
    goal.put(
        "/virtualNetworkManager/configuration",
        json!({"virtualSubnetIdRange": {"startId": 5000, "endId": 5003}}),
    );
    goal.properties("/virtualNetworks/red")["subnets"][2]["properties"]["virtualSubnetId"].take();
    goal.properties("/networkInterfaces/app")["privateMacAddress"].take();
    let said = check_bytes(goal.to_json()).stdout();
    assert!(
        said.contains("virtualSubnetId is 5002") && said.contains("privateMacAddress is 02AA00000007"),
        "{said}"
    );
    goal.properties("/networkInterfaces/web")["privateMacAddress"].take();
    assert!(check_bytes(goal.to_json()).refusal().contains("the macPools are used up"));
}
