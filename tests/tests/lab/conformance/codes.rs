//! Tests that each documented error code of the REST API arises, and that a refused request changes nothing.

use std::collections::BTreeSet;
use std::fs;

use serde_json::{Value, json};
use southd_lab::goal::link;
use southd_lab::*;

use super::{ApiLab, with};

on_both_stores!(each_code_arises_and_nothing_changes);

/// The names in backquotes, in the part of the docs under a heading.
fn documented(heading: &str) -> BTreeSet<&'static str> {
    let (_, rest) = include_str!("../../../../docs/reference/errors.md").split_once(heading).unwrap();
    rest.split("\n#").next().unwrap().split('`').skip(1).step_by(2).collect()
}

fn each_code_arises_and_nothing_changes(api_lab @ ApiLab { api, other, lab, .. }: &ApiLab) {
    api_lab.fill();
    fs::create_dir_all(lab.path("backups/full")).and(fs::write(lab.path("backups/full/file"), "")).unwrap();
    let revision = || other.get("/southd/v1/status").expect(200)["revision"].take();
    let (before, mut seen, mut wrong) = (revision(), BTreeSet::new(), Vec::new());
    let mut check = |answer: Answer, expected: String| {
        let error = &answer.body["error"];
        if answer.code() != expected || error["message"].as_str().is_none_or(str::is_empty) {
            wrong.push(format!("{expected}: {} {}", answer.status, error["message"]));
        }
        seen.insert(error["code"].as_str().unwrap_or_default().to_owned());
    };
    for line in include_str!("codes.txt").lines().filter(|line| !line.starts_with('#')) {
        let words =
            line.split(' ').map(|word| word.strip_prefix('@').map_or(word.into(), |it| link(it).to_string()));
        let [status, code, method, path, properties @ ..] = &Vec::from_iter(words)[..] else {
            panic!("{line}")
        };
        let body = format!("{{\"properties\": {}}}", properties.join(" "));
        check(api.try_send(method, path, &[], &body).unwrap(), format!("{status} {code}"));
    }
    check(api.send("POST", "/southd/v1/apply?prune=true", &[], &Value::Null), "400 BadRequest".into());
    let huge = format!("[{{\"resourceRef\": \"/servers/x\", \"tags\": \"{}\"}}]", "x".repeat(16 << 20));
    check(api.try_send("POST", "/southd/v1/apply", &[], &huge).unwrap(), "400 InvalidRequestFormat".into());
    fs::remove_dir_all(lab.path("backups")).and(fs::write(lab.path("backups"), "")).unwrap();
    check(
        api.put("/networkControllerBackup/b", &with(json!({"backupPath": "b"}))),
        "500 InternalServerError".into(),
    );
    assert_eq!(revision(), before);

    let mut expected = documented("## Codes that arise");
    match &api_lab.etcd {
        Some(etcd) => {
            etcd.kill(0);
            check(api.delete("/networkInterfaces/web3"), "503 ServiceUnavailable".into());
            api.get("/networkInterfaces/web3").expect(200);
            etcd.start(0);
            eventually("it writes again", || api.delete("/networkInterfaces/web3").status < 300);
        }
        None => assert!(expected.remove("ServiceUnavailable")),
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
    assert_eq!(BTreeSet::from_iter(seen.iter().map(String::as_str)), expected);
    assert!(documented("## Codes that cannot").iter().all(|code| !seen.contains(*code)));
}
