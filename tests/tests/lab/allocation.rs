//! Tests that an address, a MAC or a block of SNAT ports stays as it was allocated, whatever else changes.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown, symlink};
use std::path::Path;
use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::{Value, json};
use southd_lab::*;

/// `southd check --json` on a machine whose saved goal is in `state_dir`.
fn check(path: &Path, state_dir: &Path, flags: &[&str]) -> Outcome {
    let mut check = Command::new(binary("southd"));
    check.args(["check", "--json", "--config", "/dev/null", "--state-dir"]).arg(state_dir);
    Outcome::of(check.args(flags).arg(path))
}

fn add_dynamic<'a>(goal: &'a mut Goal, nic: &str) -> &'a mut Goal {
    goal.nic(nic, "h2", "red", &["10.1.2.9"]).set_nic(nic, "privateMacAddress", Value::Null);
    goal.ip_configurations(nic).for_each(|ip| drop(ip["privateIPAddress"].take()));
    goal
}

#[test]
fn a_newcomer_in_the_files_fails_before_it_renumbers_a_running_nic() {
    let mut lab = HostLab::two_hosts();
    let (file, nowhere) = (lab.path("goal.json"), lab.path("nowhere"));
    let derived = |lab: &HostLab, goal: &Goal, name: &str| {
        let report = check(&lab.write_file("trial.json", goal.to_json()), &nowhere, &[]).stdout();
        let report: Value = serde_json::from_str(&report).unwrap();
        let is_wanted = |it: &&Value| {
            it["resourceRef"] == "/networkInterfaces/z" && it["property"].as_str().unwrap().ends_with(name)
        };
        report["derived"].as_array().unwrap().iter().find(is_wanted).unwrap()["value"]
            .as_str()
            .unwrap()
            .to_owned()
    };
    lab.change(|goal| add_dynamic(goal, "z"));
    let [mac, address] = ["MacAddress", "IPAddress"].map(|name| derived(&lab, &lab.goal, name));
    let plug = |lab: &HostLab, nic: &str, mac: &str, address: &str| {
        let vm = Vm::new(&lab.lab, nic, mac, &[format!("{address}/24").parse().unwrap()]);
        vm.plug_into(lab.host("h2"), Attachment::Veth, |port| lab.host("h2").attach(nic, port));
        vm
    };
    let running = plug(&lab, "z", &mac, &address);
    running.serve(7);
    let stream = lab.vm("web").connect(&at(&address, 7));

    // Its name sorts first, and its search begins at the same address.
    const NEWCOMER: &str = "new313";
    assert_ne!(derived(&lab, add_dynamic(&mut lab.goal.clone(), NEWCOMER), "IPAddress"), address);
    lab.write(|goal| add_dynamic(goal, NEWCOMER));
    let is_refused = |host: &str| {
        lab.host(host).status().says(NEWCOMER, &["Failure", "write \"privateIPAddress\": \"10.1.2."])
    };
    eventually("both hosts refuse it", || is_refused("h1") && is_refused("h2"));
    lab.host("h1").stop(Signal::SIGKILL);
    lab.host("h1").start();
    eventually("it is still refused", || is_refused("h1"));
    assert!(stream.echoes(1000) && lab.host("h2").status().state("z") == "Success");

    let advice = lab.host("h2").status().state(NEWCOMER);
    check(&file, &lab.host("h1").directory("state"), &["--write"]).stdout();
    lab.settle();
    let written = Goal::read(&file);
    assert_eq!(written.guest("z"), (&*mac, vec![format!("{address}/24").parse().unwrap()]));
    let (new_mac, new_address) = written.guest(NEWCOMER);
    let new_address = new_address[0].addr().to_string();
    let _newcomer = plug(&lab, NEWCOMER, new_mac, &new_address);
    assert!(
        advice.contains(&format!("{new_address:?}"))
            && lab.vm("web").reaches(&new_address)
            && stream.echoes(1000)
    );
}

#[test]
fn check_writes_whole_files_with_their_owners_and_modes_or_none() {
    let directory = tempfile::tempdir().unwrap();
    let path = |name: &str| directory.path().join(name);
    let mut goal = HostLab::two_host_goal();
    let nic = add_dynamic(&mut goal, "auto").0.remove("/networkInterfaces/auto").unwrap().to_string();
    fs::create_dir(path("goal")).and(fs::write(path("goal/rest.json"), goal.to_json())).unwrap();
    fs::write(path("nic"), &nic).and(symlink("../nic", path("goal/nic.json"))).unwrap();
    chown(path("nic"), Some(1234), Some(5678))
        .and(fs::set_permissions(path("nic"), PermissionsExt::from_mode(0o640)))
        .unwrap();
    let write = |flags: &[&str]| check(&path("goal"), &path("state"), &[&["--write"], flags].concat());
    let report = |outcome: Outcome| serde_json::from_str::<Value>(&outcome.stdout()).unwrap();

    for (bad, flags) in [
        ("{", &[][..]),
        (r#"{"resourceRef": "/macPools/a"}"#, &[]),
        (r#"{"resourceRef": "/widgets/a"}"#, &["--strict"]),
    ] {
        fs::write(path("goal/bad.json"), bad).unwrap();
        assert!(write(flags).refusal().contains("no file was written"), "{bad}");
    }
    fs::remove_file(path("goal/bad.json")).and(fs::hard_link(path("nic"), path("twin"))).unwrap();
    let earlier = add_dynamic(&mut goal, "early").0.remove("/networkInterfaces/early").unwrap().to_string();
    fs::write(path("goal/early.json"), &earlier).unwrap();
    assert!(write(&[]).refusal().contains("hard links"));
    assert_eq!(fs::read_to_string(path("goal/early.json")).unwrap(), earlier);
    assert_eq!(fs::read_dir(path("goal")).unwrap().count(), 3);
    fs::remove_file(path("twin")).and(fs::remove_file(path("goal/early.json"))).unwrap();
    assert_eq!(fs::read_to_string(path("nic")).unwrap(), nic);

    let (untouched, printed) =
        (path("goal/rest.json").metadata().unwrap(), report(check(&path("goal"), &path("state"), &[])));
    let first = report(write(&[]));
    assert_eq!(
        (&first["derived"], &first["written"]),
        (&printed["derived"], &json!([path("goal/nic.json")]))
    );
    let values = printed["derived"].as_array().unwrap().iter().map(|it| it["value"].to_string());
    assert_eq!(
        values.fold(fs::read_to_string(path("nic")).unwrap(), |text, it| text.replacen(&it, "null", 1)),
        nic
    );
    let file = path("nic").metadata().unwrap();
    assert_eq!((file.uid(), file.gid(), file.mode() & 0o7777), (1234, 5678, 0o640));
    assert!(
        path("goal/nic.json").is_symlink()
            && path("goal/rest.json").metadata().unwrap().ino() == untouched.ino()
    );
    assert_eq!(fs::read_dir(directory.path()).unwrap().count(), 2);

    let second = report(write(&[]));
    assert_eq!((&second["derived"], &second["written"]), (&json!([]), &json!([])));
}

#[test]
fn lowering_the_ports_per_back_end_keeps_blocks_and_their_connections() {
    let mut goal = MuxLab::goal();
    goal.snat("web").leave("web2");
    let mut lab = MuxLab::new(&goal, Source::Controller);
    lab.client.serve_whoami("client", 80);
    lab.await_paths(&["203.0.113.10"], 2);
    lab.change(|goal| {
        for last in 8..71 {
            let nic = format!("idle{last}");
            goal.nic(&nic, "h2", "red", &[&format!("10.1.1.{last}")]).join(&nic, "web");
        }
        goal
    });
    let blocks = |lab: &MuxLab| -> Vec<Value> {
        let pool = lab.controller().get("/networkInterfaces")["value"].take();
        let of = |nic: &Value| {
            nic["properties"]["ipConfigurations"][0]["properties"]["outboundPortBlocks"][0]["firstPort"]
                .clone()
        };
        pool.as_array().unwrap().iter().map(of).filter(|first| !first.is_null()).collect()
    };
    let (before, server) = (blocks(&lab), at(CLIENT[0], 80));
    let connections = std::iter::repeat_with(|| lab.vm("web1").whoami_tcp(&server));
    let in_lower_half = connections.filter(|(seen, _)| (seen.client.port() - 1024) % 1008 < 504);
    let held: Vec<_> = in_lower_half.take(5).map(|(_, stream)| stream).collect();

    let file = lab.write_file("full.json", lab.goal.clone().join("web2", "web").to_json());
    assert!(lab.controller().apply(&file).refusal().contains("lower its outboundPortsPerBackend"));
    lab.change(|goal| {
        goal.properties("/loadBalancers/web")["outboundPortsPerBackend"] = json!(512);
        goal
    });
    assert_eq!((before.len(), &blocks(&lab)), (64, &before));
    assert_eq!(lab.controller().get("/loadBalancers/web")["properties"]["outboundPortBlockSize"], 504);

    lab.change(|goal| goal.join("web2", "web"));
    assert!(
        lab.vm("web2").whoami_tcp(&server).1.echoes(1000) && held.iter().all(|stream| stream.echoes(1000))
    );
}
