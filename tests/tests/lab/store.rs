//! Tests of the controller's store: its secrets, its backups, its older format, and etcd's options.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use nix::sys::signal::Signal;
use serde_json::{Value, json};
use southd_lab::*;

use crate::conformance::{ApiLab, everything, with};

const MUX: &str = "/loadBalancerMuxes/m1";

fn with_password() -> Goal {
    let mut goal = everything();
    goal.peer("m1")["password"] = json!("hunter2");
    goal
}

/// Only the node that needs it is ever shown a secret.
fn has_password(controller: &Controller) -> bool {
    json!(controller.fake_agent(MUX, MUX).transaction()).to_string().contains("hunter2")
}

fn holds(directory: &Path, text: &str) -> bool {
    Outcome::of(std::process::Command::new("grep").args(["-rq", text]).arg(directory)).succeeded()
}

fn job(api: &Api, kind: &str, path: &str) -> Answer {
    let property = format!("{}Path", kind.to_lowercase());
    api.put(&format!("/networkController{kind}/job"), &with(json!({property: path})))
}

fn contents(api: &Api) -> Vec<Value> {
    let all = with_password().0.into_keys().map(|reference| api.get(&reference).expect(200));
    all.map(|it| {
        json!([
            it["instanceId"],
            it["properties"]["privateMacAddress"],
            it["properties"]["ipConfigurations"][0]["properties"]
        ])
    })
    .collect()
}

#[test]
fn a_backup_moves_between_the_stores_and_neither_holds_a_secret_in_clear() {
    let ApiLab { lab, controllers, api, other, .. } = &ApiLab::new(true);
    let embedded = Controller::stopped(&controllers[0].namespace, "127.0.0.1", 2, None);
    embedded.start(&[]);
    let own = embedded.api();
    own.send("PUT", MUX, &["x-ms-client-request-id: 1"], &with_password().0[MUX]).expect(201);
    own.apply(&with_password()).expect(200);
    let backup = job(&own, "Backup", "\\\\share\\backups\\one").expect(201);
    assert_eq!(
        backup["properties"]["successfulResourcesList"].as_array().unwrap().len(),
        with_password().0.len()
    );
    assert_eq!(own.get("/networkControllerBackup/JOB").expect(200), backup);

    api.put("/servers/h1", &json!({})).expect(201);
    api.put("/servers/old", &json!({})).expect(201);
    let [mut stays, mut goes] =
        ["/servers/h1", "/servers/old"].map(|node| controllers[1].fake_agent(node, node));
    let before = stays.transaction().pop().unwrap();
    goes.transaction();
    job(api, "Restore", "share/backups/one").expect(201);
    assert_eq!(
        [stays.transaction().pop().unwrap()["type"].take(), goes.transaction().pop().unwrap()["type"].take()],
        ["refusal"; 2]
    );
    assert!(
        controllers[1].fake_agent("/servers/h1", "/servers/h1").transaction().pop().unwrap()["store"]
            != before["store"]
    );
    assert_eq!(contents(other), contents(&own));
    other.patch(MUX, &json!({"tags": {"a": "1"}})).expect(200);
    assert!(has_password(&controllers[1]) && other.get("/servers/old").status == 404);

    other.put("/servers/new", &json!({})).expect(201);
    job(api, "Backup", lab.path("backups/two").to_str().unwrap()).expect(201);
    job(&own, "Restore", "two").expect(201);
    embedded.stop(Signal::SIGKILL);
    embedded.start(&[]);
    assert!(has_password(&embedded) && embedded.api().get("/servers/new").status == 200);

    let mut mux = other.get(MUX).expect(200);
    for (password, is_kept) in [(Value::Null, true), (json!(""), false)] {
        mux["properties"]["routerConfiguration"]["peerRouterConfigurations"][0]["password"] = password;
        other.put(MUX, &mux).expect(200);
        assert_eq!(has_password(&controllers[1]), is_kept);
    }

    for place in ["store", "etcd0", "backups"].map(|name| lab.path(name)) {
        assert!(holds(&place, "web3") && !holds(&place, "hunter2"), "{place:?}");
    }
    assert!(controllers.iter().chain([&embedded]).all(|it| !it.log().contains("hunter2")));
    for file in ["store/store.redb", "backups/two/backup.jsonl", "pki/secret.key"] {
        assert_eq!(fs::metadata(lab.path(file)).unwrap().permissions().mode() & 0o777, 0o600);
    }

    embedded.stop(Signal::SIGTERM);
    controllers[1].stop(Signal::SIGTERM);
    let wrong = lab.write("wrong.key", "x".repeat(32));
    for (controller, words) in
        [(&embedded, "not encrypted with the key"), (&controllers[1], "from another controller")]
    {
        assert!(Outcome::of(controller.run().arg("--secret-key").arg(&wrong)).refusal().contains(words));
    }
}

#[test]
fn backups_stay_in_their_directory_and_a_damaged_one_changes_nothing() {
    let ApiLab { lab, api, .. } = &ApiLab::new(false);
    api.apply(&with_password()).expect(200);
    job(api, "Backup", "good").expect(201);
    fs::create_dir(lab.path("outside"))
        .and(std::os::unix::fs::symlink(lab.path("outside"), lab.path("backups/link")))
        .unwrap();
    for path in [
        "",
        ".",
        "../outside",
        "a/../../outside",
        "..\\outside",
        "link",
        "link/a",
        "good/backup.jsonl",
        lab.path("outside").to_str().unwrap(),
    ] {
        assert_eq!(
            ["Backup", "Restore"].map(|kind| job(api, kind, path).code()),
            ["400 InvalidParameterValue"; 2],
            "{path}"
        );
    }
    assert_eq!(fs::read_dir(lab.path("outside")).unwrap().count(), 0);

    let (good, before) = (
        fs::read_to_string(lab.path("backups/good/backup.jsonl")).unwrap(),
        api.get(MUX).body["etag"].take(),
    );
    for (damaged, words) in [
        (good.trim_end().rsplit_once('\n').unwrap().0.to_owned(), "entries"),
        (good[..good.len() / 2].to_owned(), "EOF"),
        (good.replace("\"format\":1", "\"format\":2"), "format 2"),
        (good.replace("10.1.1.5", "10.1.1.4"), "PrivateIPAddressInUse"),
        (good.replace("/loadbalancermuxes/m1", "/loadbalancermuxes/m9"), "not encrypted"),
    ] {
        lab.write("backups/good/backup.jsonl", damaged);
        let said = job(api, "Restore", "good").expect(400).to_string();
        assert!(said.contains(words), "{said}");
    }
    assert_eq!(api.get(MUX).body["etag"], before);
}

#[test]
fn a_backup_is_written_without_etcd_and_its_retry_succeeds() {
    let ApiLab { lab, api, other, etcd, .. } = &ApiLab::new(true);
    let (etcd, body) = (etcd.as_ref().unwrap(), with(json!({"backupPath": "rescue"})));
    let send = |api: &Api, id| {
        api.send("PUT", "/networkControllerBackup/a", &[&format!("x-ms-client-request-id: {id}")], &body)
    };
    api.put("/servers/h1", &json!({})).expect(201);
    etcd.kill(0);
    send(api, 1).expect(503);
    assert!(holds(&lab.path("backups/rescue"), "/servers/h1"));
    etcd.start(0);
    etcd.await_health();
    assert_eq!(
        send(other, 1).expect(201)["properties"]["successfulResourcesList"],
        json!(["/networking/v1/servers/h1"])
    );
    assert_eq!(send(other, 2).code(), "400 BackupFolderNotEmpty");
}

#[test]
fn a_store_of_format_1_opens_whole_and_loses_its_clear_secrets() {
    let lab = Lab::new();
    let controller = Controller::stopped(&lab.namespace("controller"), "127.0.0.1", 0, None);
    let total = |subnet| json!({"total": {"network": "/virtualNetworks/red", "subnet": subnet, "billed": 9, "unbilled": 1}});
    let mut goal = MuxLab::goal();
    goal.peer("m1")["password"] = json!("hunter2");
    let write = |format: u8| {
        let records = goal.0.iter().map(|(reference, resource)| {
            let learned = reference.ends_with("/app").then(|| json!({"server": "/servers/h1"}));
            (
                "resources",
                reference.to_lowercase(),
                json!({"revision": 3, "learned": learned, "resource": resource}),
            )
        });
        let others = [
            ("meta", "head".into(), json!({"format": format, "store": "s", "revision": 7})),
            ("egress", "total/red/0".into(), total("0")),
        ];
        let database = redb::Database::create(lab.path("store/store.redb")).unwrap();
        let transaction = database.begin_write().unwrap();
        for (table, key, value) in records.chain(others) {
            let mut table = transaction.open_table(redb::TableDefinition::<&str, &str>::new(table)).unwrap();
            table.insert(key.as_str(), value.to_string().as_str()).unwrap();
        }
        transaction.commit().unwrap();
    };
    fs::create_dir(lab.path("store")).and(fs::remove_file(lab.path("pki/secret.key"))).unwrap();
    write(3);
    assert!(Outcome::of(&mut controller.run()).refusal().contains("format 3"));
    write(1);
    assert!(holds(&lab.path("store"), "hunter2"));
    for _ in 0..2 {
        controller.start(&[]);
        assert!(has_password(&controller) && !holds(&lab.path("store"), "hunter2"));
        assert!(goal.0.keys().all(|reference| controller.get(reference)["etag"] == "W/\"s-3\""));
        assert_eq!(controller.status().0["revision"], 7);
        assert_eq!(controller.get("/virtualNetworks/red/subnets/0")["properties"]["billedEgressBytes"], 9);
        controller.stop(Signal::SIGKILL);
    }
    // Only a placement that is still known to be learned outlasts a write that leaves it out.
    controller.start(&[]);
    for (nic, server) in [("app", json!("/servers/h1")), ("web1", Value::Null)] {
        let patch = with(json!({"server": null}));
        let shown = controller.api().patch(&format!("/networkInterfaces/{nic}"), &patch).expect(200);
        assert_eq!(shown["properties"]["server"]["resourceRef"], server);
    }
}

#[test]
fn fleets_under_two_prefixes_are_apart_and_each_member_has_the_address_that_it_advertises() {
    let ApiLab { controllers, api, etcd, .. } = &ApiLab::new(true);
    let etcd = etcd.as_ref().unwrap();
    let apart = Controller::stopped(&controllers[0].namespace, "0.0.0.0", 2, Some(etcd));
    assert!(Outcome::of(&mut apart.run()).refusal().contains("give --advertise"));
    apart.start(&["--etcd-prefix", "/apart/", "--advertise", "localhost:7660"]);
    api.put("/servers/h1", &json!({})).expect(201);
    apart.api().get("/servers/h1").expect(404);
    let members = etcd.control("get /apart/fleet/ --prefix --keys-only").stdout();
    assert_eq!(members.trim(), "/apart/fleet/localhost:7660");
}

#[test]
fn etcd_is_reached_over_tls_with_a_client_certificate() {
    let lab = Lab::new();
    let namespace = lab.namespace("controller");
    let pki = Controller::stopped(&namespace, "127.0.0.1", 0, None);
    // etcd's own certificate must be good for both ends, as it also dials itself.
    let server = pki.issue("etcd-tls", "--operator", "etcd");
    crate::tls::forge(Some(&pki.pki()), &server, |params| {
        params.subject_alt_names = vec![rcgen::SanType::IpAddress([127, 0, 0, 1].into())]
    });
    let controller = Controller::stopped(&namespace, "127.0.0.1", 0, Some(&Etcd::with_tls(&namespace)));
    assert!(Outcome::of(&mut controller.run()).refusal().contains("--etcd-tls-dir"));
    let client = pki.issue("etcd-client", "--operator", "southd");
    controller.start(&["--etcd-tls-dir", client.to_str().unwrap()]);
    controller.api().put("/servers/h1", &json!({})).expect(201);
    controller.stop(Signal::SIGTERM);
    fs::remove_file(client.join("cert.pem")).unwrap();
    let said = Outcome::of(controller.run().arg("--etcd-tls-dir").arg(&client)).refusal();
    assert!(said.contains("etcd does not answer: https://127.0.0.1"), "{said}");
}
