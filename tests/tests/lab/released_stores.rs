//! Tests that the controller takes over what each release has stored, with no loss. `tests/releases/make-controller.sh`
//! has written the files.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::{Value, json};
use southd_lab::*;

use crate::conformance::with;

/// These are observed anew, and not stored.
const OBSERVED: [&str; 2] = ["configurationState", "counters"];

fn releases() -> Vec<PathBuf> {
    let all = fs::read_dir(source("tests/releases")).unwrap().map(|entry| entry.unwrap().path());
    let all: Vec<_> = all.filter(|path| path.is_dir()).map(|path| path.join("controller")).collect();
    assert!(!all.is_empty());
    all
}

fn unpacked(file: &Path) -> Vec<u8> {
    let output = Command::new("gzip").arg("-dc").arg(file).output().unwrap();
    assert!(output.status.success(), "{file:?}");
    output.stdout
}

/// A stopped controller with the release's key.
fn heir(release: &Path, namespace: &Namespace, etcd: Option<&Etcd>) -> Controller {
    let controller = Controller::stopped(namespace, "127.0.0.1", 0, etcd);
    fs::copy(release.join("secret.key"), controller.pki().join("secret.key")).unwrap();
    controller
}

/// Notes each value of `old` that `new` lacks. A later release may show more, and may correct a type or a spelling.
fn compare(path: &str, old: &Value, new: &Value, skipped: &[&str], lost: &mut Vec<String>) {
    let plain =
        |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned).to_lowercase();
    match old {
        Value::Object(members) => {
            for (key, old) in members.iter().filter(|(key, _)| !skipped.contains(&key.as_str())) {
                compare(&format!("{path}.{key}"), old, &new[key], skipped, lost);
            }
        }
        Value::Array(items) if items.len() == new.as_array().map_or(0, Vec::len) => {
            for (index, old) in items.iter().enumerate() {
                compare(&format!("{path}[{index}]"), old, &new[index], skipped, lost);
            }
        }
        _ => lost.extend((plain(old) != plain(new)).then(|| format!("{path}: {old} is now {new}"))),
    }
}

#[track_caller]
fn shows_all(controller: &Controller, answers: &Path, skipped: &[&str]) {
    let (api, mut lost, mut count) = (controller.api(), Vec::new(), 0);
    for line in fs::read_to_string(answers).unwrap().lines() {
        let old: Value = serde_json::from_str(line).unwrap();
        for old in old["value"].as_array().map_or(std::slice::from_ref(&old), Vec::as_slice) {
            let reference = old["resourceRef"].as_str().unwrap();
            compare(
                reference,
                old,
                &api.get(reference).expect(200),
                &[skipped, &OBSERVED].concat(),
                &mut lost,
            );
            count += 1;
        }
    }
    assert!(lost.is_empty(), "{answers:?}: {lost:#?}");
    assert_eq!(controller.status().0["resources"].as_array().unwrap().len(), count);
}

/// What no GET shows: a secret, that a value was learned, and how much of a meter has been counted.
fn keeps_what_is_hidden(controller: &Controller) {
    let (api, mux) = (controller.api(), "/loadBalancerMuxes/m1");
    assert!(json!(controller.fake_agent(mux, mux).transaction()).to_string().contains("hunter2"));
    let nic = api.patch("/networkInterfaces/learned", &with(json!({"server": null}))).expect(200);
    assert_eq!(nic["properties"]["server"]["resourceRef"], "/servers/h3");
    let mut host = controller.fake_agent("/servers/h3", "/servers/h3");
    host.transaction();
    let meter = json!({"network": "/virtualNetworks/red", "subnet": "web", "billed": 901, "unbilled": 70});
    host.say(&json!({"type": "egress", "meters": {"m": meter}})).unwrap();
    let billed =
        || api.get("/virtualNetworks/red/subnets/web").body["properties"]["billedEgressBytes"].take();
    eventually("the meter is booked", || billed() != 900);
    assert_eq!(billed(), 901);
}

fn takes_over(controller: &Controller, answers: &Path) {
    controller.start(&[]);
    shows_all(controller, answers, &[]);
    // The release has answered this request, so it is not carried out again.
    let api = controller.api();
    api.send("PUT", "/servers/h3", &["x-ms-client-request-id: servers/h3"], &json!({})).expect(201);
    api.put("/servers/new", &json!({})).expect(201);
    api.delete("/servers/new").expect(200);
    controller.stop(Signal::SIGTERM);
    controller.start(&[]);
    shows_all(controller, answers, &[]);
    keeps_what_is_hidden(controller);
}

#[test]
fn the_embedded_store_of_each_release_is_taken_over() {
    for release in releases() {
        let lab = Lab::new();
        fs::create_dir(lab.path("store")).unwrap();
        lab.write("store/store.redb", unpacked(&release.join("store.redb.gz")));
        takes_over(&heir(&release, &lab.namespace("controller"), None), &release.join("embedded.jsonl"));
    }
}

#[test]
fn the_etcd_store_of_each_release_is_taken_over() {
    for release in releases() {
        let namespace = Lab::new().namespace("controller");
        let (etcd, dump) = (Etcd::new(&namespace, 1), unpacked(&release.join("etcd.txt.gz")));
        let lines: Vec<_> = str::from_utf8(&dump).unwrap().lines().collect();
        lines.chunks(2).for_each(|pair| etcd.put(pair[0], pair[1]));
        takes_over(&heir(&release, &namespace, Some(&etcd)), &release.join("etcd.jsonl"));
    }
}

#[test]
fn the_backup_of_each_release_is_restored() {
    for release in releases() {
        let lab = Lab::new();
        let controller = heir(&release, &lab.namespace("controller"), None);
        fs::create_dir_all(lab.path("backups/old")).unwrap();
        fs::copy(release.join("backup.jsonl"), lab.path("backups/old/backup.jsonl")).unwrap();
        controller.start(&[]);
        controller.api().put("/networkControllerRestore/a", &with(json!({"restorePath": "old"}))).expect(201);
        // A restored store has a new identity.
        shows_all(&controller, &release.join("embedded.jsonl"), &["etag"]);
        keeps_what_is_hidden(&controller);
    }
}
