//! Measures an application gateway beside the same HAProxy, with the same configuration, on plain links.

use std::path::Path;

use serde_json::json;
use southd_lab::{Authority, CLIENT, Lab, MuxLab, Namespace, Outcome, Source, eventually};

use crate::report;

const VIP: &str = "203.0.113.30";
const BACKEND: &str = "10.1.1.4";

/// Starts a fast back end, which is an HAProxy that answers by itself.
fn serve(vm: &Namespace) {
    let page = vm.lab.write("page", vec![b'x'; 15_000]);
    let config = format!(
        "global\n nbthread 1\nfrontend web\n mode http\n timeout client 1m\n bind :8080
         http-request return content-type text/plain file {} if {{ path /large }}
         http-request return content-type text/plain string hello\n",
        page.display()
    );
    vm.spawn(vm.command("haproxy").arg("-f").arg(vm.lab.write("backend.cfg", config)), "backend.log");
}

/// Runs HAProxy on the files in `directory`, and gives its client. With `is_routed`, the client and the back end are
/// behind a router and a host that only forward. Otherwise each has a veth straight to the proxy.
fn baseline(directory: &Path, is_routed: bool) -> Namespace {
    let lab = Lab::new();
    let [proxy, vm] = ["proxy", "vm"].map(|name| lab.namespace(name));
    proxy.add_addresses("lo", &[VIP]);
    let (client, host) = if is_routed {
        let (router, host) = (lab.router("router", &["192.0.2.1/24"]), lab.namespace("host"));
        proxy.plug("uplink", &router, &["192.0.2.31/24"]);
        host.plug("uplink", &router, &["192.0.2.11/24"]);
        router.ip(&format!("route add {VIP} via 192.0.2.31"));
        proxy.route_by(&["192.0.2.1"]);
        proxy.ip(&format!("route add {BACKEND} via 192.0.2.11"));
        host.sysctl("net/ipv4/ip_forward", "1");
        (router.add_client(), host)
    } else {
        let client = lab.namespace("client");
        client.wire("eth0", &proxy, "outside");
        client.add_addresses("eth0", &[format!("{}/24", CLIENT[0])]);
        proxy.add_addresses("outside", &["198.51.100.1/24"]);
        client.route_by(&["198.51.100.1"]);
        (client, proxy.clone())
    };
    vm.wire("eth0", &host, "port");
    vm.add_addresses("eth0", &[format!("{BACKEND}/24")]);
    host.add_addresses("port", &["10.1.1.1/24"]);
    vm.route_by(&["10.1.1.1"]);
    serve(&vm);
    proxy.spawn(
        proxy.command("haproxy").args(["-f", "current/haproxy.cfg"]).current_dir(directory),
        "access.txt",
    );
    client
}

/// Thousands of requests a second, from 32 connections for one second.
fn rate(client: &Namespace, url: &str, is_kept_alive: bool) -> f64 {
    let mut wrk = client.command("wrk");
    wrk.args(["-t1", "-c32", "-d1s", url])
        .args(["-H", "Connection: close"].iter().filter(|_| !is_kept_alive));
    let report = Outcome::of(&mut wrk).stdout();
    assert!(!report.contains("Non-2xx") && !report.contains("Socket errors"), "{report}");
    report
        .lines()
        .find_map(|line| line.strip_prefix("Requests/sec:")?.trim().parse::<f64>().ok())
        .expect("a rate")
        / 1e3
}

pub fn run() {
    let mut goal = MuxLab::goal();
    goal.0.retain(|reference, _| !["m2", "h2", "web2", "web3"].iter().any(|id| reference.ends_with(id)));
    let mut lab = MuxLab::new(goal.gateway_pool().gateway("g1", 31), Source::Files);
    let gateway = lab.start_gateway("g1", &[]);
    let certificate = json!({"data": Authority::new(&lab.lab, "tenant").issue(&["shop.test"])});
    serve(lab.vm("web1"));
    lab.change(|goal| {
        goal.shop(&[VIP])
            .shop_child("backendAddressPools", "web", json!({"backendAddresses": [{"ipAddress": BACKEND}]}))
            .shop_child("sslCertificates", "shop", certificate)
            .shop_site("plain", json!({}), json!({}))
            .shop_site("secure", json!({"sslCertificate": "shop"}), json!({}))
    });
    gateway.settle();
    let instances = std::fs::read_dir(gateway.directory("run").join("haproxy")).expect("the proxies");
    let directory = instances.flatten().next().expect("an instance").path();
    for (name, is_routed) in [("veths", false), ("routed", true)] {
        let plain = baseline(&directory, is_routed);
        for client in [&lab.client, &plain] {
            eventually("it serves", || {
                client.run(&format!("curl -sf --max-time 1 http://{VIP}/")).succeeded()
            });
        }
        report::heading(name);
        for (row, scheme, path, is_kept_alive) in [
            ("HTTP, thousand requests/s", "http", "", true),
            ("HTTPS", "https", "", true),
            ("HTTPS, pages of 15 kB", "https", "large", true),
            ("HTTPS, a connection for each", "https", "", false),
        ] {
            let url = format!("{scheme}://{VIP}/{path}");
            report::compare_in(
                row,
                11,
                || rate(&lab.client, &url, is_kept_alive),
                || rate(&plain, &url, is_kept_alive),
            );
        }
    }
}
