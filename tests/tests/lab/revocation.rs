//! Tests that a revoked certificate of a node, an operator or a controller is refused.

use std::fs;

use nix::sys::signal::Signal;
use southd_lab::*;

fn revoke(controller: &Controller, flag: &str, whom: impl AsRef<std::ffi::OsStr>) -> Outcome {
    Outcome::of(controller.command("pki").args(["revoke", "--dir"]).arg(controller.pki()).arg(flag).arg(whom))
}

#[test]
fn revoking_a_node_ends_its_channel_and_a_new_certificate_brings_it_back() {
    let lab = HostLab::following(&HostLab::two_host_goal(), Attachment::Veth, Source::Controller);
    let (controller, h1) = (lab.controller(), lab.host("h1"));
    // A pin does not save a certificate that is revoked.
    let mut server = lab.goal.0["/servers/h1"].clone();
    server["properties"]["certificate"] = fs::read_to_string(lab.path("tls-h1/cert.pem")).unwrap().into();
    assert_eq!(controller.put("/servers/h1", &server).0, 200);
    let spare = controller.issue("spare", "--node", "/servers/h1");

    assert_eq!(revoke(controller, "--node", "/servers/H1").stdout().matches("is revoked").count(), 2);
    eventually("the open channel ends", || controller.status().says("h1", &["has been away", "revoked"]));
    eventually("h1 says why", || {
        h1.status().says("h1", &["CertificateNotTrusted", "revoked", "stays in force"])
    });
    assert_eq!(controller.status().state("h2"), "Success");
    assert!(lab.vm("web").reaches("10.1.2.4"));

    // Neither a damaged list nor a restart lets it in again.
    let (path, list) =
        (controller.pki().join("crl.pem"), fs::read(controller.pki().join("crl.pem")).unwrap());
    let is_refused = || {
        let thief = lab
            .router
            .enter(|| FakeAgent::connect(controller.channel().parse().unwrap(), &spare, "/servers/h1"));
        thief.unwrap().transaction()[0]["message"].to_string().contains("revoked")
    };
    fs::write(&path, &list[..100]).unwrap();
    eventually("it is noticed", || controller.log().contains("crl.pem: it holds no revocation list"));
    assert!(is_refused());
    controller.stop(Signal::SIGTERM);
    assert!(Outcome::of(&mut controller.run()).refusal().contains("no revocation list"));
    fs::write(&path, &list).unwrap();
    controller.start(&[]);
    assert!(is_refused());

    controller.issue("tls-h1", "--node", "/servers/h1");
    controller.settle(&["h1"]);

    // Others can read the list too.
    let verify = |name: &str| {
        let mut openssl = lab.router.command("openssl");
        openssl
            .args(["verify", "-crl_check", "-CAfile", "ca.pem", "-CRLfile", "crl.pem"])
            .current_dir(controller.pki());
        Outcome::of(openssl.arg(lab.path(name).join("cert.pem")))
    };
    assert!(verify("tls-h1").succeeded() && verify("spare").refusal().contains("certificate revoked"));

    // An agent that has the list does not follow a controller whose key was stolen.
    revoke(controller, "--cert", controller.pki().join("cert.pem")).stdout();
    controller.issue("tls-h1", "--node", "/servers/h1");
    h1.stop(Signal::SIGTERM);
    h1.start();
    eventually("h1 refuses", || {
        h1.status().says("h1", &["CertificateNotTrusted", "peer's certificate is revoked"])
    });
}

#[test]
fn revoking_an_operator_ends_its_connections() {
    let lab = Lab::new();
    let controller = Controller::new(&lab.namespace("controller"), "127.0.0.1");
    let (api, other) = (controller.api(), controller.issue("other", "--operator", "other"));
    api.get("/servers").expect(200);
    assert!(revoke(&controller, "--operator", "nobody").refusal().contains("no record of a certificate"));
    crate::tls::forge(None, &other, |_| ());
    assert!(revoke(&controller, "--cert", other.join("cert.pem")).refusal().contains("has not signed"));

    revoke(&controller, "--operator", "lab").stdout();
    eventually("its open connection ends", || api.try_send("GET", "/servers", &[], "").is_err());
    controller.api().get("/servers").expect(403);
    assert!(Outcome::of(&mut controller.command("status")).refusal().contains("revoked"));
    controller.issue("other", "--operator", "other");
    assert_eq!(controller.curl("other", "/networking/v1/servers", &[]).0, 200);
}
