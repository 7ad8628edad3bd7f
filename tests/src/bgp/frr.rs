//! Configures and queries FRR's bgpd, without zebra, as one of the lab's BGP routers.

use std::net::IpAddr;
use std::process::Command;

use ipnet::IpNet;
use serde_json::Value;

use super::{Driver, Neighbor, Setup, family, items, json};
use crate::Outcome;

pub struct Frr;

fn ask(setup: &Setup, lines: &[impl AsRef<str>]) -> Outcome {
    let mut vtysh = setup.namespace.command("vtysh");
    vtysh.env("VTYSH_HISTFILE", "/dev/null").args(["--daemon", "bgpd"]);
    vtysh.arg("--vty_socket").arg(setup.path("")).arg("--config_dir").arg(setup.path(""));
    Outcome::of(vtysh.args(lines.iter().flat_map(|line| ["--command", line.as_ref()])))
}

fn show(setup: &Setup, what: &str) -> Value {
    json(&ask(setup, &[format!("show bgp {what} json")]).stdout())
}

fn session(neighbor: &Neighbor) -> Vec<String> {
    let mut lines = vec![
        format!("remote-as {}", neighbor.asn),
        format!("timers {} {}", neighbor.hold_time / 3, neighbor.hold_time),
        "timers connect 1".into(),
        if neighbor.graceful_restart { "graceful-restart" } else { "graceful-restart-disable" }.into(),
        // Without zebra, bgpd does not know which peers are on its links.
        "disable-connected-check".into(),
    ];
    lines.extend(neighbor.password.as_ref().map(|password| format!("password {password}")));
    lines.extend(neighbor.passive.then(|| "passive".into()));
    lines
}

fn configuration(setup: &Setup) -> String {
    let mut text = "bgp as-path access-list own permit ^$\n".to_owned();
    for (number, neighbor) in setup.neighbors.iter().enumerate() {
        text += &format!("route-map out-{number} permit 1\n match as-path own\n");
        for (is_ipv4, setting) in [(true, "ip next-hop"), (false, "ipv6 next-hop global")] {
            text.extend(
                setup.address_towards(neighbor.address, is_ipv4).map(|own| format!(" set {setting} {own}\n")),
            );
        }
    }
    text += &format!(
        "router bgp {}
         bgp router-id {}
         bgp log-neighbor-changes
         bgp graceful-restart preserve-fw-state
         no bgp ebgp-requires-policy
         no bgp network import-check\n",
        setup.asn, setup.router_id
    );
    for (number, neighbor) in setup.neighbors.iter().enumerate() {
        let address = neighbor.address;
        text.extend(session(neighbor).iter().map(|line| format!(" neighbor {address} {line}\n")));
        for name in ["ipv4", "ipv6"] {
            text += &format!(
                " address-family {name} unicast
                  neighbor {address} activate
                  neighbor {address} route-map out-{number} out
                 exit-address-family\n"
            );
        }
    }
    text
}

impl Driver for Frr {
    fn prepare(&self, setup: &Setup, _: bool) -> Command {
        setup.write("bgpd.conf", &configuration(setup));
        setup.write("vtysh.conf", "");
        // bgpd always writes under /var/tmp, so its own directory is mounted there.
        let script = "mount --bind \"$0\" /var/tmp && exec /usr/lib/frr/bgpd --no_zebra --skip_runas --vty_port 0 \
            --log stdout --config_file /var/tmp/bgpd.conf --pid_file /var/tmp/pid --vty_socket /var/tmp";
        let mut bgpd = setup.namespace.command("unshare");
        bgpd.args(["--mount", "sh", "-c", script]).arg(setup.path(""));
        bgpd
    }

    fn is_ready(&self, setup: &Setup) -> bool {
        ask(setup, &["show running-config"]).out.contains("router bgp")
    }

    fn originate(&self, setup: &Setup, before: &[IpNet], after: &[IpNet]) {
        let mut lines = vec!["configure terminal".into(), format!("router bgp {}", setup.asn)];
        let gone =
            before.iter().filter(|prefix| !after.contains(prefix)).map(|prefix| ("no network", prefix));
        for (verb, prefix) in gone.chain(after.iter().map(|prefix| ("network", prefix))) {
            let enter = format!("address-family {} unicast", family(*prefix));
            lines.extend([enter, format!("{verb} {prefix}"), "exit-address-family".into()]);
        }
        ask(setup, &lines).stdout();
    }

    fn is_established(&self, setup: &Setup, neighbor: IpAddr) -> bool {
        show(setup, &format!("neighbors {neighbor}"))[neighbor.to_string()]["bgpState"] == "Established"
    }

    fn marks_establishment(&self, line: &str, neighbor: IpAddr) -> bool {
        line.contains(&format!("ADJCHANGE: neighbor {neighbor}(")) && line.ends_with(" Up")
    }

    fn next_hops(&self, setup: &Setup, prefix: IpNet) -> Vec<IpAddr> {
        let route = show(setup, &format!("{} unicast {prefix}", family(prefix)));
        let learned = items(&route["paths"]).filter(|path| path["valid"] == true && path["sourced"] != true);
        learned.filter_map(|path| path["nexthops"][0]["ip"].as_str()?.parse().ok()).collect()
    }
}
