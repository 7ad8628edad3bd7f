//! Configures and queries GoBGP as one of the lab's BGP routers.

use std::net::IpAddr;
use std::process::Command;

use ipnet::IpNet;
use serde_json::{Value, json};

use super::{Driver, Neighbor, Setup, family, items, json};
use crate::Outcome;

const ESTABLISHED: u8 = 6;

pub struct GoBgp;

fn socket(setup: &Setup) -> String {
    format!("unix://{}", setup.path("socket").display())
}

fn ask(setup: &Setup, words: &str) -> Outcome {
    let mut gobgp = setup.namespace.command("gobgp");
    Outcome::of(gobgp.args(["--json", "--target", &socket(setup)]).args(words.split_whitespace()))
}

fn session(neighbor: &Neighbor) -> Value {
    let restart = json!({"config": {"enabled": neighbor.graceful_restart}});
    let families = ["ipv4-unicast", "ipv6-unicast"]
        .map(|name| json!({"config": {"afi-safi-name": name}, "mp-graceful-restart": restart}));
    json!({
        "config": {
            "neighbor-address": neighbor.address,
            "peer-as": neighbor.asn,
            "auth-password": neighbor.password.as_deref().unwrap_or_default(),
        },
        "timers": {"config": {"connect-retry": 1, "hold-time": neighbor.hold_time, "idle-hold-time-after-reset": 1}},
        "transport": {"config": {"passive-mode": neighbor.passive}},
        "graceful-restart": {"config": {"enabled": neighbor.graceful_restart, "restart-time": 120}},
        "afi-safis": families,
    })
}

impl Driver for GoBgp {
    fn prepare(&self, setup: &Setup, is_restart: bool) -> Command {
        let only_own = json!({
            "conditions": {"bgp-conditions": {"route-type": "local"}},
            "actions": {"route-disposition": "accept-route"},
        });
        let configuration = json!({
            "global": {
                "config": {"as": setup.asn, "router-id": setup.router_id},
                "apply-policy": {"config": {"export-policy-list": ["own"], "default-export-policy": "reject-route"}},
            },
            "policy-definitions": [{"name": "own", "statements": [only_own]}],
            "neighbors": setup.neighbors.iter().map(session).collect::<Vec<_>>(),
        });
        setup.write("gobgpd.json", &configuration.to_string());
        // A gobgpd that was killed leaves its socket behind, and the next would not start.
        let _ = std::fs::remove_file(setup.path("socket"));
        let mut gobgpd = setup.namespace.command("gobgpd");
        gobgpd.args([
            "--pprof-disable",
            "--api-hosts",
            &socket(setup),
            "--config-type",
            "json",
            "--config-file",
        ]);
        gobgpd.arg(setup.path("gobgpd.json")).args(is_restart.then_some("--graceful-restart"));
        gobgpd
    }

    fn is_ready(&self, setup: &Setup) -> bool {
        setup.path("socket").exists()
            && items(&json(&ask(setup, "neighbor").out)).count() == setup.neighbors.len()
    }

    fn originate(&self, setup: &Setup, before: &[IpNet], after: &[IpNet]) {
        for prefix in before.iter().filter(|prefix| !after.contains(prefix)) {
            ask(setup, &format!("global rib del {prefix} -a {}", family(*prefix))).stdout();
        }
        for prefix in after.iter().filter(|prefix| !before.contains(prefix)) {
            let own = setup.address_towards(setup.neighbors[0].address, prefix.addr().is_ipv4());
            let own = own.expect("an address of the prefix's family");
            ask(setup, &format!("global rib add {prefix} nexthop {own} -a {}", family(*prefix))).stdout();
        }
    }

    fn is_established(&self, setup: &Setup, neighbor: IpAddr) -> bool {
        json(&ask(setup, &format!("neighbor {neighbor}")).stdout())["state"]["session_state"] == ESTABLISHED
    }

    fn marks_establishment(&self, line: &str, neighbor: IpAddr) -> bool {
        let entry = json(line);
        entry["msg"] == "Peer Up" && entry["Key"] == neighbor.to_string()
    }

    fn next_hops(&self, setup: &Setup, prefix: IpNet) -> Vec<IpAddr> {
        let table = json(&ask(setup, &format!("global rib {prefix} -a {}", family(prefix))).stdout());
        let learned = items(&table[prefix.to_string()]).filter(|path| path["neighbor-ip"].is_string());
        learned
            .filter_map(|path| items(&path["attrs"]).find_map(|it| it["nexthop"].as_str()?.parse().ok()))
            .collect()
    }
}
