//! Tests of DHCP, DHCPv6 and router advertisements, with stock clients.

use std::collections::BTreeMap;
use std::net::UdpSocket;
use std::os::unix::fs::PermissionsExt;

use nix::sys::signal::Signal;
use southd_lab::*;

const MONTH: &str = "2592000";

/// A client, with a script that only prints what it was given. The clients' own would change this machine's files.
pub struct Client {
    process: Process,
    log: std::path::PathBuf,
}

impl Client {
    /// `program` is `udhcpc`, or `dhclient` with its family, and may have further flags. dhclient remembers its last lease.
    pub fn start(vm: &Vm, program: &str) -> Self {
        let name = format!("{}-{}", vm.port, program.replace(' ', ""));
        let (log, script) = (vm.lab.path(format!("{name}.log")), vm.lab.path("print.sh"));
        if !script.exists() {
            vm.lab.write("print.sh", "#!/bin/sh\nprintf '%s\\nevent=%s\\n' \"$(env)\" \"${reason:-$1}\"\n");
            std::fs::set_permissions(&script, PermissionsExt::from_mode(0o755)).unwrap();
        }
        let _ = std::fs::remove_file(&log);
        let files = vm.lab.path(&name).display().to_string();
        let line = match program {
            _ if program.starts_with("udhcpc") => {
                format!("{program} -f -B -T 1 -A 1 -O mtu -O search -i eth0 -s {}", script.display())
            }
            _ => format!(
                "{program} -d -cf /dev/null -lf {files}.leases -pf {files}.pid -sf {} eth0",
                script.display()
            ),
        };
        let mut words = line.split(' ');
        let mut command = vm.command(words.next().unwrap());
        Self { process: vm.spawn(command.args(words), &format!("{name}.log")), log }
    }

    pub fn said(&self) -> String {
        std::fs::read_to_string(&self.log).unwrap_or_default()
    }

    /// Waits for a lease, and gives the script's variables.
    pub fn lease(self) -> BTreeMap<String, String> {
        // dhclient runs its script before it saves an IPv4 lease, and says "bound to" only after both.
        let signs = ["event=bound", "bound to ", "event=BOUND6", "event=REBIND6", "event=RENEW6"];
        eventually("it has a lease", || signs.iter().any(|sign| self.said().contains(sign)));
        let said = self.said();
        self.process.stop(Signal::SIGKILL);
        let variables = said.lines().filter_map(|line| line.split_once('='));
        variables.map(|(name, value)| (name.trim_start_matches("new_").into(), value.into())).collect()
    }
}

#[track_caller]
pub fn has(lease: &BTreeMap<String, String>, expected: &[(&str, &str)]) {
    for (name, value) in expected {
        assert_eq!(lease.get(*name).map_or("", String::as_str), *value, "{name}");
    }
}

#[test]
fn stock_clients_get_the_goals_address_router_mtu_and_dns() {
    let mut goal = HostLab::two_host_goal();
    // No ACL keeps a guest from its address.
    goal.acl("none", "Deny", &["no 100 Outbound Deny All * * *"]).attach_acl("web", "none");
    let mut lab = HostLab::new(&goal, Attachment::PlainTap);
    lab.vm("web").ip("-4 address flush dev eth0");
    let lease = |lab: &HostLab, program| Client::start(lab.vm("web"), program).lease();
    let plain =
        [("ip", "10.1.1.4"), ("mask", "24"), ("router", "10.1.1.1"), ("mtu", "1450"), ("lease", MONTH)];
    has(&lease(&lab, "udhcpc"), &[&plain[..], &[("dns", ""), ("search", "")]].concat());

    lab.change(|goal| goal.dns("Cloud.Example.", &[]));
    let given = [("ip_address", "10.1.1.4"), ("routers", "10.1.1.1"), ("domain_name", "red.cloud.example")];
    has(&lease(&lab, "dhclient -4"), &[&given[..], &[("domain_name_servers", "10.1.1.1")]].concat());
    let given = [("ip6_address", "fd00:1::4"), ("max_life", MONTH), ("dhcp6_name_servers", "fd00:1::1")];
    has(
        &lease(&lab, "dhclient -6"),
        &[&given[..], &[("dhcp6_domain_search", "red.cloud.example.")]].concat(),
    );

    lab.change(|goal| goal.set("/virtualNetworks/red", "dhcpOptions/dnsServers", ["10.9.0.1", "10.9.0.2"]));
    has(&lease(&lab, "udhcpc"), &[("dns", "10.9.0.1 10.9.0.2"), ("search", "red.cloud.example")]);
    lab.change(|goal| {
        goal.set_nic("web", "dnsSettings/dnsServers", ["10.8.0.1"]).set_nic("web", "isPrimary", false)
    });
    has(&lease(&lab, "udhcpc"), &[("dns", "10.8.0.1"), ("router", "")]);

    // dhclient asks for its old address first, and is refused it.
    lab.change(|goal| goal.set_nic("web", "ipConfigurations/0/properties/privateIPAddress", "10.1.1.40"));
    let client = Client::start(lab.vm("web"), "dhclient -4");
    eventually("it is refused", || client.said().contains("DHCPNAK"));
    has(&client.lease(), &[("ip_address", "10.1.1.40")]);

    lab.change(|goal| {
        let mac = goal.guest("web").0.to_owned();
        goal.nic("web", "h1", "red", &["10.1.1.4", "10.1.2.41"]).set_nic("web", "privateMacAddress", mac);
        goal.set_nic("web", "ipConfigurations/1/properties/isPrimary", true)
    });
    has(&lease(&lab, "udhcpc"), &[("ip", "10.1.2.41"), ("router", "10.1.2.1")]);

    // A blocked port gets nothing.
    lab.write(|goal| goal.attach_acl("web", "missing"));
    eventually("it is blocked", || lab.status_at("web").says("web", &["PortBlocked"]));
    let client = lab.drops("web", "DropPortBlockedOut").during(|| Client::start(lab.vm("web"), "udhcpc"));
    eventually("it asks twice", || client.said().matches("broadcasting discover").count() > 1);
    assert!(!client.said().contains("select"), "{}", client.said());
}

#[test]
fn advertisements_give_routes_that_outlast_a_day_without_the_agent() {
    let mut goal = HostLab::two_host_goal();
    goal.nic("old", "h1", "red", &["10.1.1.9"]).dns("example", &[]);
    let mut lab = HostLab::new(&goal, Attachment::Veth);
    let web = lab.vm("web");
    let shown = web.run("rdisc6 -1 -r 30 eth0").stdout().split_whitespace().collect::<Vec<_>>().join(" ");
    for expected in
        ["address conf. : Yes", "MTU : 1450", "Prefix : fd00:1::/64", "Autonomous address conf.: No"]
    {
        assert!(shown.contains(expected), "{expected}: {shown}");
    }
    assert!(
        shown.contains("DNS server : fd00:1::1") && shown.contains("search list : red.example"),
        "{shown}"
    );

    // A change is advertised unasked, and the guest's kernel takes its route from that.
    web.ip("-6 route delete default");
    web.sysctl("net/ipv6/conf/eth0/accept_ra", "1");
    lab.change(|goal| goal.set_nic("web", "dnsSettings/dnsServers", ["fd00:9::1"]));
    let web = lab.vm("web");
    let left = || {
        let routes: serde_json::Value = serde_json::from_str(&web.ip("-json -6 route show default")).unwrap();
        routes[0]["expires"].as_u64()
    };
    eventually("it has a route for weeks", || left() > Some(7 * 24 * 3600));
    lab.host("h1").stop(Signal::SIGKILL);
    assert!(web.reaches("fd00:2::4"));

    // A request waits for the agent, and a NIC with no IPv6 address hears of no router.
    let client = Client::start(web, "udhcpc");
    lab.host("h1").start();
    has(&client.lease(), &[("ip", "10.1.1.4")]);
    lab.vm("old").sysctl("net/ipv6/conf/eth0/disable_ipv6", "0");
    let heard = lab.vm("old").capture("eth0", "icmp6 or udp");
    lab.vm("old").run("rdisc6 -1 -r 1 -w 1 eth0");
    heard.sees(&["router solicitation"]);
    // The agent reads solicitations and DHCP requests from one queue, so the lease comes after any advertisement.
    Client::start(lab.vm("old"), "udhcpc").lease();
    heard.sees(&["BOOTP/DHCP, Reply"]);
    assert_eq!(heard.count(&["router advertisement"]), 0);
}

/// Copies of `seed` with a few bytes changed, cut off or added.
pub fn mutants(seed: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let mut random = fastrand::Rng::with_seed(1);
    std::iter::repeat_with(move || {
        let mut bytes = seed.to_vec();
        for _ in 0..3 {
            let at = bytes.len().saturating_sub(random.usize(1..40));
            match random.u8(..6) {
                0 => bytes.truncate(at),
                1 => bytes.extend(vec![random.u8(..); random.usize(..600)]),
                _ => {
                    bytes.iter_mut().skip(at).take(1).for_each(|byte| *byte = random.u8(..) >> random.u8(..8))
                }
            }
        }
        bytes
    })
}

#[test]
fn mutated_requests_and_a_flood_of_them_cost_no_other_guest_its_lease() {
    let lab = HostLab::two_hosts();
    let mac = u64::from_str_radix(lab.goal.guest("web").0, 16).unwrap().to_be_bytes();
    let mut discover = [&[1, 1, 6][..], &[0; 25], &mac[2..], &[0; 202], &[99, 130, 83, 99]].concat();
    discover.extend([53, 1, 1, 50, 4, 10, 1, 1, 4, 81, 3, 0, 0, 0, 121, 5, 8, 10, 10, 1, 1, 255]);
    let solicit =
        [&[1, 0, 0, 1, 0, 1, 0, 4, 0, 3, 0, 1, 0, 13, 0, 2, 0, 0, 0, 3, 0, 12][..], &[0; 12]].concat();
    let sockets = lab.vm("web").enter(|| ["0.0.0.0:68", "[::]:546"].map(|own| UdpSocket::bind(own).unwrap()));
    sockets[0].set_broadcast(true).unwrap();
    let (mut requests, answers) =
        (mutants(&discover).zip(mutants(&solicit)), lab.vm("web").capture("eth0", "-Q in udp"));
    eventually("many of each kind are answered", || {
        for (four, six) in requests.by_ref().take(20) {
            sockets[0]
                .send_to(&four, "255.255.255.255:67")
                .and(sockets[1].send_to(&six, "[ff02::1:2]:547"))
                .unwrap();
        }
        answers.count(&["BOOTP/DHCP, Reply"]).min(answers.count(&["dhcp6 advertise"])) > 20
    });
    lab.await_counter("web", "DropServiceLimitOut");
    has(&Client::start(lab.vm("app"), "udhcpc").lease(), &[("ip", "10.1.1.5")]);
    assert_eq!(lab.counter("app", "DropServiceLimitOut"), 0);
}
