//! Tests of application gateways while back ends, certificates, agents and HAProxy itself change or fail.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};

use nix::sys::signal::{Signal, kill};

use super::*;

const BACKENDS: [&str; 2] = ["web1", "web2"];

fn secure_shop(goal: &mut Goal, certificate: serde_json::Value) -> &mut Goal {
    let probe = json!({"protocol": "Http", "path": "/health", "host": "shop.test", "interval": 1, "timeout": 20, "unhealthyThreshold": 1});
    goal.shop(&VIPS).join_shop("web1", "web").join_shop("web2", "web");
    goal.shop_child("sslCertificates", "shop", certificate)
        .shop_child("probes", "alive", probe)
        .shop_child(
            "backendHttpSettingsCollection",
            "web",
            json!({"protocol": "Http", "port": 8080, "probe": "alive"}),
        )
        .shop_site("four", json!({"sslCertificate": "shop"}), json!({}))
        .shop_site("six", json!({"sslCertificate": "shop", "frontendIPConfiguration": "1"}), json!({}))
}

#[test]
fn a_rolling_deploy_and_a_new_certificate_fail_no_request() {
    let mut lab = ShopLab::new(&["g1", "g2"], Source::Controller, |_| Vec::new());
    let mut servers = BACKENDS.map(|nic| Some(WebServer::start(lab.vm(nic), nic, 8080, None)));
    let [first, second] =
        [&["shop.test"][..], &["shop.test", "new.test"]].map(|names| lab.certificate(names));
    lab.change(|goal| secure_shop(goal, first));
    lab.settle();
    let sites = [VIPS, VIPS]
        .concat()
        .into_iter()
        .map(|vip| (&lab.client, format!("{} https://shop.test", lab.through(vip))));
    let load = HttpLoad::start(&Vec::from_iter(sites));
    BACKENDS.iter().for_each(|nic| load.await_server(nic));
    let count = |lab: &ShopLab, name: &str| {
        Status::of_resource(lab.controller().get(SHOP)).counters(SHOP).find(|it| it.0 == name).map(|it| it.1)
    };
    for (nic, server) in BACKENDS.into_iter().zip(&mut servers) {
        lab.write(|goal| goal.set_ips(nic, "loadBalancerWeight", 0));
        eventually("it has no connection", || count(&lab, &format!("DrainingConnections/{nic}")) == Some(0));
        *server = None;
        *server = Some(WebServer::start(lab.vm(nic), &format!("new {nic}"), 8080, None));
        lab.change(|goal| goal.set_ips(nic, "loadBalancerWeight", 100));
        load.await_server(&format!("new {nic}"));
    }
    lab.change(|goal| goal.shop_child("sslCertificates", "shop", second));
    assert!(lab.server_of("https://new.test/").starts_with("new web"));
    for gateway in &lab.gateways {
        let master = master_of(gateway);
        assert!(gateway.status().counter(SHOP, "TotalRequests") > 0);
        gateway.stop(Signal::SIGKILL);
        gateway.start();
        assert_eq!((gateway.settle().state(SHOP), master_of(gateway)), ("Success".into(), master));
    }
    assert_eq!(load.finish(), [""; 0]);

    // Only the gateways have the key. What a GET gives can be put back, and the certificate stays.
    let shown = lab.controller().get(SHOP);
    assert!(!shown.to_string().contains("PRIVATE KEY"));
    assert_eq!(lab.controller().put(SHOP, &shown).0, 200);
    let has_key = |node: &Host| {
        fs::read_to_string(node.directory("state").join("goal.jsonl")).unwrap().contains("PRIVATE KEY")
    };
    assert_eq!([lab.host("h1"), lab.mux("m1"), &lab.gateways[0]].map(has_key), [false, false, true]);
    let (status, refusal) = lab.controller().delete("/networkInterfaces/shop@g1");
    assert!(status == 400 && refusal.to_string().contains("is generated for"), "{refusal}");

    lab.gateways[1].die(&lab.router);
    eventually("the MUX hears of it", || {
        lab.mux("m1").status().says("shop@vip", &["shop@g2", "its host is away"])
    });
    (0..10).for_each(|_| assert!(lab.server_of("https://new.test/").starts_with("new web")));

    let (master, directory) = (master_of(&lab.gateways[0]), directory_of(&lab.gateways[0]));
    lab.write(|goal| {
        BACKENDS
            .iter()
            .fold(goal, |goal, nic| goal.set_ips(nic, "applicationGatewayBackendAddressPools", json!([])))
    });
    assert_eq!(lab.controller().delete(SHOP).0, 200);
    let is_running =
        || fs::read_to_string(format!("/proc/{master}/status")).is_ok_and(|it| !it.contains("zombie"));
    eventually("nothing is left", || {
        !directory.exists() && !is_running() && !lab.gateways[0].ip("link").contains("sdgw")
    });
    assert!(lab.controller().status().state("shop@vip").is_empty());
}

#[test]
fn status_says_what_fails_and_the_last_good_configuration_stays() {
    let program = tempfile::tempdir().unwrap();
    fs::set_permissions(&program, fs::Permissions::from_mode(0o755)).unwrap();
    let program = program.path().join("haproxy");
    let mut lab =
        ShopLab::new(&["g1"], Source::Controller, |_| vec![format!("--haproxy={}", program.display())]);
    let servers = BACKENDS.map(|nic| WebServer::start(lab.vm(nic), nic, 8080, None));
    let (good, page) = (lab.certificate(&["shop.test"]), "<h1>Back in 5 minutes: 100% %[src] é</h1>");
    let pages = json!([{"statusCode": "HttpStatus503", "page": page}]);
    lab.write(|goal| {
        secure_shop(goal, good.clone()).set(SHOP, "sku/capacity", 1).set(
            SHOP,
            "customErrorConfigurations",
            pages,
        )
    });
    lab.await_state("Failure PolicyConfigurationFailure HAProxy is not installed");
    lab.await_state("its HAProxy does not run");
    symlink("/usr/sbin/haproxy", &program).unwrap();
    lab.change(|goal| goal);
    lab.settle();

    servers[0].set_health(500);
    lab.await_state("/networkInterfaces/web1 at 10.1.1.4:8080 is out of rotation: it answers 500");
    lab.await_state("web1 at [fd00:1::4]:8080 is out");
    assert!(servers[0].last_check().contains("host: shop.test"));
    (0..6).for_each(|_| assert_eq!(lab.server_of("https://shop.test/"), "web2"));
    servers[1].set_health(404);
    lab.await_state("the pool \"web\" has no back end that takes requests");
    assert_eq!(lab.get("-w %{http_code} https://shop.test/"), format!("{page}503"));
    servers.iter().for_each(|server| server.set_health(204));
    lab.await_state("Success");

    // The key is another certificate's, which only HAProxy can tell.
    let [chain, key] =
        [good, lab.certificate(&["shop.test"])].map(|it| it["data"].as_str().unwrap().to_owned());
    let start_of_key = |pem: &str| pem.find("-----BEGIN PRIVATE").unwrap();
    let mismatched = format!("{}{}", &chain[..start_of_key(&chain)], &key[start_of_key(&key)..]);
    lab.write(|goal| goal.shop_child("sslCertificates", "shop", json!({"data": mismatched})));
    lab.await_state("HAProxy refuses its configuration");
    lab.await_state("private key");
    lab.write(|goal| goal.shop_site("plain", json!({}), json!({})));
    lab.await_state("nothing listens on 203.0.113.30:80");
    lab.await_state("its last good configuration stays");
    assert!(lab.server_of("https://shop.test/").starts_with("web"));

    // It is also the one that a new process gets.
    kill(master_of(&lab.gateways[0]), Signal::SIGTERM).unwrap();
    let curl = format!("curl -sSf --max-time 1 {} https://shop.test/", lab.through(VIPS[0]));
    eventually("HAProxy has ended", || !lab.client.run(&curl).succeeded());
    eventually("it serves again", || lab.client.run(&curl).succeeded());
    lab.change(|goal| goal.shop_child("sslCertificates", "shop", json!({"data": key})));

    lab.gateways[0].stop(Signal::SIGTERM);
    Outcome::of(&mut lab.gateways[0].southd("cleanup")).stdout();
    assert!(!lab.gateways[0].directory("run").join("haproxy").exists());
}
