//! Measures what a port's features cost, both a port that uses them and one that uses none.

use std::path::Path;

use serde_json::json;
use southd_lab::goal::link;
use southd_lab::{Attachment, Goal, HostLab, binary};

use crate::overlay::{self, guest};
use crate::report;
use crate::traffic::{Pair, rows};

fn pair(goal: &Goal, southd: &Path) -> Pair {
    overlay::overlay(goal, southd, Attachment::Veth).0
}

/// The plain pair, on hosts whose other ports use everything but NVGRE and reservations, which are for a whole host.
fn among_features() -> Pair {
    let mut goal = overlay::goal();
    goal.network("blue", 6000, &["10.2.0.0/24"])
        .network("green", 7000, &["10.3.0.0/24"])
        .peer_both("blue", "green");
    goal.vlan("lan", 100, &["172.17.0.0/24"]).dns("example", &[]).mirror("all", 1, "lan1", &[]);
    goal.route("blue", &[0], &["0.0.0.0/0 10.2.0.11"]).set_subnets(
        "blue",
        &[0],
        "serviceInsertion",
        link("/serviceInsertions/all"),
    );
    let limits = json!({"stormLimit": 9, "qosSettings": {"inboundMaximumMbps": 9, "outboundMaximumMbps": 9}});
    for host in 1..=2 {
        let (busy, lan, server) = (format!("busy{host}"), format!("lan{host}"), format!("h{host}"));
        goal.nic(&busy, &server, "blue", &[&format!("10.2.0.1{host}")]).port_settings(&busy, limits.clone());
        goal.nic(&lan, &server, "/logicalNetworks/lan", &[&format!("172.17.0.1{host}")]);
    }
    let (pair, hosts) = overlay::overlay(&goal, &binary("southd"), Attachment::Veth);
    for (number, host) in (1..).zip(&hosts) {
        for nic in [format!("busy{number}"), format!("lan{number}")] {
            guest(host, &goal, &nic, Attachment::Veth, |port| host.attach(&nic, port));
        }
        assert_eq!(host.settle().state(&format!("busy{number}")), "Success");
    }
    pair
}

fn shaping() {
    let mut site = HostLab::two_hosts();
    for (nic, setting) in [("web", "outboundMaximumMbps"), ("peer", "inboundMaximumMbps")] {
        for mbps in [10, 100, 1000] {
            site.change(|goal| {
                goal.port_settings("web", json!({}))
                    .port_settings(nic, json!({"qosSettings": {setting: mbps}}))
            });
            let rate = site.vm("web").mbps_to(site.vm("peer"), "10.1.1.6", 5201);
            println!(
                "{setting:<24} {mbps:>7} {rate:>8.1} Mbit/s of TCP payload, {:.2} of it",
                rate / f64::from(mbps)
            );
        }
    }
}

pub fn run() {
    let (southd, goal) = (binary("southd"), overlay::goal());
    let plain = pair(&goal, &southd);
    if let Some(other) = std::env::var_os("SOUTHD_OTHER").filter(|path| !path.is_empty()) {
        println!("A plain port, beside the same with {}", other.display());
        report::heading("other");
        rows(&plain, &pair(&goal, Path::new(&other)));
    }
    println!("A plain port whose neighbours use every feature, beside one that is alone");
    report::heading("alone");
    rows(&among_features(), &plain);
    println!("NVGRE beside VXLAN");
    report::heading("VXLAN");
    rows(
        &pair(goal.clone().network_manager(json!({"networkVirtualizationProtocol": "NVGRE"})), &southd),
        &plain,
    );
    println!();
    shaping();
}
