//! Measures an application gateway beside the same HAProxy, with the same configuration, on plain links.

use std::path::Path;

use serde_json::json;
use southd_lab::{Authority, CLIENT, Host, Lab, MuxLab, Namespace, Outcome, Source, eventually};

use crate::processors::{busy_seconds, pin, processors, steer};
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

/// Where the machines run.
#[derive(Clone, Copy, PartialEq)]
enum Placement {
    /// All share the processors. The baseline has only a client, a proxy and a back end, with a veth between each two.
    Shared,
    /// The proxy's machine has the first processor to itself, as it would have a machine of its own. The baseline's is
    /// plugged into a router like the gateway.
    OwnProcessor,
}

impl Placement {
    /// Runs `start`, whose processes are those of the proxy's machine.
    fn on_proxy<T>(self, start: impl FnOnce() -> T) -> T {
        let [own, others] = processors_of_the_bench();
        (self == Self::OwnProcessor).then(|| pin(own));
        let started = start();
        (self == Self::OwnProcessor).then(|| pin(others));
        started
    }

    /// Makes packets change their processor on the link between the proxy's machine and the router.
    fn separate(self, proxy: &Namespace, router: &Namespace) {
        if self == Self::OwnProcessor {
            let [own, others] = processors_of_the_bench();
            steer(proxy, "uplink", own);
            steer(router, &proxy.router_port(), others);
        }
    }
}

/// The first two processors, as they were before any thread was pinned.
fn processors_of_the_bench() -> [usize; 2] {
    static FOUND: std::sync::LazyLock<[usize; 2]> = std::sync::LazyLock::new(processors);
    *FOUND
}

/// Runs HAProxy on the files in `directory`, and gives its client.
fn baseline(directory: &Path, placement: Placement) -> Namespace {
    let lab = Lab::new();
    let [proxy, vm] = ["proxy", "vm"].map(|name| lab.namespace(name));
    proxy.add_addresses("lo", &[VIP]);
    let (client, host) = if placement == Placement::OwnProcessor {
        let (router, host) = (lab.router("router", &["192.0.2.1/24"]), lab.namespace("host"));
        proxy.plug("uplink", &router, &["192.0.2.31/24"]);
        host.plug("uplink", &router, &["192.0.2.11/24"]);
        router.ip(&format!("route add {VIP} via 192.0.2.31"));
        proxy.route_by(&["192.0.2.1"]);
        proxy.ip(&format!("route add {BACKEND} via 192.0.2.11"));
        host.sysctl("net/ipv4/ip_forward", "1");
        placement.separate(&proxy, &router);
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
    let mut haproxy = proxy.command("haproxy");
    placement.on_proxy(|| {
        proxy.spawn(haproxy.args(["-f", "current/haproxy.cfg"]).current_dir(directory), "access.txt")
    });
    client
}

/// Thousands of requests from 32 connections: in a second, or in a second of the proxy's own processor.
fn rate(client: &Namespace, url: &str, is_kept_alive: bool, placement: Placement) -> f64 {
    let mut wrk = client.command("wrk");
    wrk.args(["-t1", "-c32", "-d2s", url])
        .args(["-H", "Connection: close"].iter().filter(|_| !is_kept_alive));
    let (report, busy) = busy_seconds(processors_of_the_bench()[0], || Outcome::of(&mut wrk).stdout());
    assert!(!report.contains("Non-2xx") && !report.contains("Socket errors"), "{report}");
    let number =
        |text: Option<&str>| text.and_then(|text| text.trim().parse::<f64>().ok()).expect("a number") / 1e3;
    match placement {
        Placement::Shared => number(report.lines().find_map(|line| line.strip_prefix("Requests/sec:"))),
        Placement::OwnProcessor => {
            number(report.lines().find_map(|line| Some(line.split_once(" requests in")?.0))) / busy
        }
    }
}

fn application_gateway(placement: Placement) -> (MuxLab, Host) {
    let mut goal = MuxLab::goal();
    goal.0.retain(|reference, _| !["m2", "h2", "web2", "web3"].iter().any(|id| reference.ends_with(id)));
    let mut lab = MuxLab::new(goal.gateway_pool().gateway("g1", 31), Source::Files);
    let gateway = placement.on_proxy(|| lab.start_gateway("g1", &[]));
    placement.separate(&gateway, &lab.router);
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
    (lab, gateway)
}

fn measure(placement: Placement) {
    let (lab, gateway) = application_gateway(placement);
    let instances = std::fs::read_dir(gateway.directory("run").join("haproxy")).expect("the proxies");
    let plain = baseline(&instances.flatten().next().expect("an instance").path(), placement);
    for client in [&lab.client, &plain] {
        eventually("it serves", || client.run(&format!("curl -sf --max-time 1 http://{VIP}/")).succeeded());
    }
    report::heading("plain");
    for (row, scheme, path, is_kept_alive) in [
        ("HTTP", "http", "", true),
        ("HTTPS", "https", "", true),
        ("HTTPS, pages of 15 kB", "https", "large", true),
        ("HTTPS, a connection for each", "https", "", false),
    ] {
        let url = format!("{scheme}://{VIP}/{path}");
        let rate = |client| rate(client, &url, is_kept_alive, placement);
        report::compare_in(row, 7, || rate(&lab.client), || rate(&plain));
    }
}

pub fn run() {
    let [own, others] = processors_of_the_bench();
    assert_ne!(own, others, "the proxy needs a processor of its own");
    println!("Thousands of requests in a second of the proxy's own processor:");
    std::thread::spawn(|| measure(Placement::OwnProcessor)).join().expect("the measurement");
    println!("Thousands of requests a second, with all machines on the same processors:");
    measure(Placement::Shared);
}
