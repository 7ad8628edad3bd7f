//! Tests of mutual TLS between agents, operators and the controller, and of a controller that stalls on the channel.

use std::fs;
use std::path::Path;

use nix::sys::signal::Signal;
use rcgen::{CertificateParams, ExtendedKeyUsagePurpose, Issuer, KeyPair, SanType};
use serde_json::{Value, json};
use southd_lab::*;

use crate::controller::ControllerLab;

fn copy_identity(from: &Path, to: &Path) {
    for name in ["cert.pem", "key.pem"] {
        fs::copy(from.join(name), to.join(name)).unwrap();
    }
}

/// Gives `out` a certificate for h1 that `authority` signs, or that signs itself. Returns its PEM.
pub fn forge(authority: Option<&Path>, out: &Path, edit: impl FnOnce(&mut CertificateParams)) -> String {
    let (key, mut params) = (KeyPair::generate().unwrap(), CertificateParams::default());
    params.subject_alt_names = vec![SanType::URI("southd:node:/servers/h1".try_into().unwrap())];
    edit(&mut params);
    let certificate = authority.map_or(params.self_signed(&key), |authority| {
        let read = |name| fs::read_to_string(authority.join(name)).unwrap();
        params.signed_by(
            &key,
            &Issuer::from_ca_cert_pem(&read("ca.pem"), KeyPair::from_pem(&read("ca-key.pem")).unwrap())
                .unwrap(),
        )
    });
    let pem = certificate.unwrap().pem();
    fs::write(out.join("key.pem"), key.serialize_pem()).and(fs::write(out.join("cert.pem"), &pem)).unwrap();
    pem
}

#[test]
fn each_kind_of_bad_certificate_has_its_own_message_and_new_files_need_no_restart() {
    let lab = ControllerLab::new();
    let (controller, h1) = (&lab.controller, &lab.hosts[0]);
    let (own, pki) = (lab.lab.path("tls-h1"), controller.pki());
    let expect = |words: &[&str]| {
        // A new agent dials at once, and so need not be waited for.
        h1.stop(Signal::SIGTERM);
        h1.start();
        eventually(&format!("h1 says {words:?}"), || h1.status().says("h1", words));
    };
    copy_identity(&lab.lab.path("tls-h2"), &own);
    expect(&["CertificateNotAuthorized", "that of the node /servers/h2"]);
    copy_identity(&lab.lab.path("operator"), &own);
    expect(&["CertificateNotAuthorized", "that of the operator lab"]);
    forge(Some(&pki), &own, |params| params.not_after = rcgen::date_time_ymd(2001, 1, 1));
    expect(&["CertificateNotTrusted", "cert.pem has expired"]);
    forge(Some(&pki), &own, |params| params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth]);
    expect(&["CertificateNotTrusted", "not for this use"]);
    let self_signed = forge(None, &own, |_| ());
    expect(&["CertificateNotTrusted", "does not trust the authority"]);

    // Pinned for another server, it is let in, and its own claim to be h1 counts for nothing.
    let pinned = json!({"properties": {"certificate": self_signed}});
    assert_eq!(controller.put("/servers/h3", &pinned).0, 200);
    expect(&["CertificateNotAuthorized"]);
    assert_eq!(controller.put("/servers/h1", &pinned).0, 200);
    controller.settle(&["h1"]);
    assert_eq!(controller.put("/servers/h1", &json!({})).0, 200);
    eventually("the open channel ends", || controller.status().says("h1", &["HostNotConnectedToController"]));
    controller.issue("tls-h1", "--node", "/servers/h1");
    controller.settle(&["h1"]);

    let renew = |name| {
        Outcome::of(controller.command("pki").args(["init", "--name", name, "--dir"]).arg(&pki)).stdout()
    };
    renew("controller.example");
    expect(&["CertificateNotTrusted", "for another name"]);
    renew("192.0.2.1");
    controller.settle(&["h1"]);
    lab.web.connect("10.1.1.5:80");
}

#[test]
fn only_an_operators_certificate_opens_the_api() {
    let lab = Lab::new();
    let controller = Controller::new(&lab.namespace("controller"), "127.0.0.1");
    let node = controller.issue("node", "--node", "/servers/h1");
    assert_eq!(controller.curl("operator", "/networking/v1/servers", &[]).0, 200);
    assert_eq!(controller.curl("node", "/networking/v1/servers", &[]).0, 403);
    assert_eq!(controller.curl("node", "/networking/v1/servers/h1", &["-X", "PUT", "-d", "{}"]).0, 403);
    let status = || Outcome::of(controller.command("status").arg("--tls-dir").arg(&node)).refusal();
    assert!(status().contains("pki issue --operator"));
    forge(None, &node, |params| {
        params.subject_alt_names = vec![SanType::URI("southd:operator:lab".try_into().unwrap())]
    });
    assert_eq!(controller.curl("node", "/networking/v1/servers", &[]).0, 0);
    let said = status();
    assert!(said.contains("does not trust the authority"), "{said}");
}

#[test]
fn a_controller_that_stalls_in_a_snapshot_changes_nothing() {
    let lab = ControllerLab::new();
    let (h2, pki) = (&lab.hosts[1], lab.controller.pki());
    lab.controller.stop(Signal::SIGKILL);
    let fake = FakeController::listen(&lab.router, "192.0.2.1:7641", &pki);
    h2.stop(Signal::SIGKILL);
    // The first address refuses the connection.
    h2.start_with(&[
        "--controller",
        "192.0.2.1:7640,192.0.2.1:7641",
        "--tls-dir",
        lab.lab.path("tls-h2").to_str().unwrap(),
    ]);
    let mut connection = fake.accept();
    assert_eq!(
        connection.hello["facts"],
        json!({"addresses": ["192.0.2.12/24"], "modelVersion": 1, "ports": {"db": true}})
    );
    let mut exchange =
        |lines: &[Value], awaited| connection.say(lines).map(|()| connection.hear(awaited).unwrap()).unwrap();
    let server = json!({"type": "put", "resource": lab.goal.0["/servers/h2"]});
    exchange(
        &[
            json!({"type": "welcome", "version": 1}),
            json!({"type": "fromTheFuture"}),
            json!({"type": "snapshot"}),
            server,
        ],
        "keepAlive",
    );
    lab.web.connect("10.1.1.5:80");

    let status = exchange(&[json!({"type": "commit", "store": "own", "revision": 1})], "status");
    assert_eq!(status["applied"], json!({"store": "own", "revision": 1}));
    h2.drops("h2", "DropUnknownNodeIn").connection(&lab.web, "10.1.1.5:80");
}
