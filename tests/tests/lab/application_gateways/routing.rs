//! Tests of where an application gateway sends requests, and of what it tells clients and back ends.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::MetadataExt;

use serde_json::Value;
use southd_lab::goal::link;

use super::*;

/// Text that would add a line, a comment or an expression to the configuration, if it were written as it is.
const HOSTILE: &str = "/a'b\"cd${HOME}%[src]\\e}";

#[test]
fn requests_go_by_their_name_path_and_cookie() {
    let mut lab = ShopLab::new(&["g1"], Source::Files, |_| Vec::new());
    let pem = lab.authority.issue(&["inner.test"]);
    let _servers = ["web1", "web2", "web3"].map(|nic| WebServer::start(lab.vm(nic), nic, 8080, None));
    let _secure = WebServer::start(lab.vm("web3"), "secure", 8443, Some(&pem));
    let [shop, wild, other] =
        [&["shop.test"], &["*.shop.test"], &["other.test"]].map(|names| lab.certificate(names));
    let root = json!({"data": fs::read_to_string(lab.authority.file()).unwrap()});
    let to = |pool, settings| json!({"backendAddressPool": pool, "backendHttpSettings": settings});
    let path_rule = |id, paths: &[&str], mut route: Value| {
        route["paths"] = json!(paths);
        json!({"resourceId": id, "properties": route})
    };
    lab.change(|goal| {
        goal.shop(&VIPS).join_shop("web1", "web").join_shop("web2", "web");
        goal.shop_child("backendAddressPools", "third", json!({"backendAddresses": [{"ipAddress": "10.1.1.6"}]}));
        for (id, certificate) in [("shop", shop), ("wild", wild), ("other", other)] {
            goal.shop_child("sslCertificates", id, certificate);
        }
        let roots = [link(&format!("{SHOP}/trustedRootCertificates/root"))];
        let secure = json!({"protocol": "Https", "port": 8443, "hostName": "inner.test", "trustedRootCertificates": roots});
        let sticky = json!({"protocol": "Http", "port": 8080, "cookieBasedAffinity": "Enabled"});
        let rules = [path_rule("a", &["/img/*", HOSTILE, "/# }\n  http-request deny"], to("third", "web")), path_rule("b", &["/pay"], to("third", "secure"))];
        let inside = json!({"subnet": link("/virtualNetworks/red/subnets/0"), "privateIPAddress": "10.1.1.100"});
        goal.set(SHOP, "enableHttp2", true)
            .shop_child("trustedRootCertificates", "root", root)
            .shop_child("backendHttpSettingsCollection", "secure", secure)
            .shop_child("backendHttpSettingsCollection", "sticky", sticky)
            .shop_child("urlPathMaps", "map", json!({"pathRules": rules, "defaultBackendAddressPool": "web", "defaultBackendHttpSettings": "web"}))
            .shop_child("redirectConfigurations", "up", json!({"targetListener": "shop"}))
            .shop_child("frontendIPConfigurations", "inside", inside)
            .shop_site("shop", json!({"hostName": "shop.test", "sslCertificate": "shop"}), json!({"urlPathMap": "map"}))
            .shop_site("wild", json!({"hostName": "*.shop.test", "sslCertificate": "wild"}), to("web", "sticky"))
            .shop_site("rest", json!({"sslCertificate": "other"}), to("third", "web"))
            .shop_site("plain", json!({"hostName": "shop.test"}), json!({"redirectConfiguration": "up"}))
            .shop_site("six", json!({"frontendIPConfiguration": "1"}), to("third", "web"))
            .shop_site("inside", json!({"frontendIPConfiguration": "inside"}), to("third", "web"));
        let tls = json!({"protocol": "Tls", "frontendIPConfiguration": "1", "frontendPort": "443", "sslCertificate": "shop", "hostName": "shop.test"});
        let raw = json!({"protocol": "Tcp", "frontendIPConfiguration": "0", "frontendPort": "81"});
        goal.shop_child("frontendPorts", "81", json!({"port": 81})).shop_child("listeners", "raw", raw);
        goal.shop_child("routingRules", "raw", json!({"listener": "raw", "backendAddressPool": "third", "backendSettings": "tcp"}));
        goal.shop_child("listeners", "tls", tls)
            .shop_child("backendSettingsCollection", "tcp", json!({"protocol": "Tcp", "port": 8080}))
            .shop_child("routingRules", "tls", json!({"listener": "tls", "backendAddressPool": "third", "backendSettings": "tcp"}))
    });

    let servers = |arguments: &str| BTreeSet::from_iter((0..6).map(|_| lab.server_of(arguments)));
    assert!(servers("https://shop.test/").iter().eq(["web1", "web2"]));
    for (url, server) in [("shop.test/img/a", "web3"), ("SHOP.test/pay", "secure"), ("other.test/", "web3")] {
        assert_eq!(lab.server_of(&format!("https://{url}")), server, "{url}");
    }
    assert_eq!(lab.server_of(&format!("--request-target {HOSTILE} https://shop.test")).as_str(), "web3");
    assert_ne!(lab.server_of("https://shop.test/pay/more"), "secure");
    assert!(lab.get("https://shop.test/pay").contains("host: inner.test"));
    assert!(lab.get("-w %{http_version} https://shop.test/").ends_with('2'));
    let moved = lab.get("-w %{http_code},%{redirect_url} http://shop.test/a?b=c");
    assert_eq!(moved, "301,https://shop.test/a?b=c");
    assert_eq!(lab.get("-w %{http_code} http://unknown.test/"), "404");

    let jar = lab.path("cookies").display().to_string();
    assert_eq!(servers("https://a.shop.test/").len(), 2);
    assert_eq!(servers(&format!("-b {jar} -c {jar} https://a.shop.test/")).len(), 1);

    let seen = lab.get("-H X-Forwarded-For:10.9.9.9 https://other.test/");
    assert!(seen.contains(&format!("x-forwarded-for: {}\r\nx-forwarded-proto: https", CLIENT[0])), "{seen}");
    assert!(!seen.contains("10.9.9.9"));
    let curl =
        |from: &Namespace, vip, url| from.run(&format!("curl -sS --max-time 20 {} {url}", lab.through(vip)));
    assert!(
        curl(&lab.client, VIPS[1], "http://any.test/")
            .stdout()
            .contains(&format!("x-forwarded-for: {}", CLIENT[1]))
    );
    assert!(
        curl(lab.vm("app"), "10.1.1.100", "http://any.test/").stdout().contains("x-forwarded-for: 10.1.1.7")
    );
    // A TLS listener passes the stream on as it is.
    let relayed = curl(&lab.client, VIPS[1], "https://shop.test/").stdout();
    assert!(relayed.starts_with("web3") && !relayed.contains("forwarded"), "{relayed}");
    let raw = lab.get("http://any.test:81/");
    assert!(raw.starts_with("web3") && !raw.contains("forwarded"), "{raw}");

    let (gateway, directory) = (&lab.gateways[0], directory_of(&lab.gateways[0]));
    let log = fs::read_to_string(directory.join("access.log")).unwrap();
    let lines = Vec::from_iter(log.lines().map(|line| serde_json::from_str::<Value>(line).expect(line)));
    let hostile =
        lines.iter().find(|line| line["uri"].as_str().is_some_and(|uri| uri.ends_with(HOSTILE))).expect(&log);
    assert_eq!(
        [&hostile["client"], &hostile["host"], &hostile["backend"]],
        [CLIENT[0], "shop.test", "10.1.1.6"]
    );
    assert_eq!(hostile["status"], 200);
    eventually("requests are counted", || gateway.status().counter(SHOP, "TotalRequests") > 20);
    let manual = fs::read_to_string(source("docs/operations/monitoring.md")).unwrap();
    let documented = Vec::from_iter(manual.split('`').filter(|name| name.starts_with("southd_proxy_")));
    assert!(!documented.is_empty());
    eventually("each documented metric is served", || {
        let served = gateway.run("curl -sS http://127.0.0.1:7641/metrics").stdout();
        documented.iter().all(|name| served.contains(&format!("{name}{{resource=\"{SHOP}\"")))
    });

    let status = fs::read_to_string(format!("/proc/{}/status", master_of(gateway))).unwrap();
    assert!(!status.contains("Uid:\t0") && status.contains("CapEff:\t0000000000000000"), "{status}");
    assert!(
        fs::read_dir(directory.join("current"))
            .unwrap()
            .all(|file| file.unwrap().metadata().unwrap().mode() & 0o7 == 0)
    );

    // Settings can turn TLS on for the same port, and a pool cannot have the gateway's own VIP.
    let plain = json!({"protocol": "Http", "port": 8443});
    lab.change(|goal| goal.shop_child("backendHttpSettingsCollection", "secure", plain));
    let mut secure = json!({"protocol": "Https", "port": 8443, "trustedRootCertificates": [link(&format!("{SHOP}/trustedRootCertificates/root"))]});
    let members = json!({"backendAddresses": [{"ipAddress": "10.1.1.6"}, {"ipAddress": VIPS[0]}]});
    lab.write(|goal| {
        goal.shop_child("backendHttpSettingsCollection", "secure", secure.clone()).shop_child(
            "backendAddressPools",
            "third",
            members,
        )
    });
    lab.await_state("203.0.113.30 is left out: it is one of its own VIPs");
    lab.gateways[0].settle();
    (0..3).for_each(|_| assert_eq!(lab.server_of("https://shop.test/pay"), "secure"));

    // A back end whose certificate has another name gets no request.
    secure["hostName"] = json!("wrong.test");
    lab.write(|goal| goal.shop_child("backendHttpSettingsCollection", "secure", secure));
    lab.await_state("its certificate is not trusted");
    assert_eq!(lab.get("-o /dev/null -w %{http_code} https://shop.test/pay"), "503");
}
