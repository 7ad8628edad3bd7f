//! VIPs from outside: through the router, the MUXes and the back ends' hosts.

use serde_json::json;
use southd_lab::{Attachment, CLIENT, Cloud, GLANCE, PATIENCE, Source};

pub const VIPS: [&str; 2] = ["203.0.113.10", "2001:db8:f::10"];

/// `address:port`, in either family.
pub fn at(address: &str, port: u16) -> String {
    std::net::SocketAddr::new(address.parse().unwrap(), port).to_string()
}

fn a_vip_carries_everything(attachment: Attachment, source: Source) {
    let mut goal = Cloud::goal();
    goal.forward("web", 80, 8080, json!({})).forward("web", 7, 7007, json!({}));
    let cloud = Cloud::with(&goal, source, attachment, |neighbor| neighbor);
    cloud.introduce(&["web1", "web2"], 8080);
    ["web1", "web2"].into_iter().for_each(|nic| cloud.vm(nic).serve(7007));
    // With no offload on the way, the client's kernel checks every checksum too.
    cloud.router.run("ethtool -K outside tx off").stdout();
    cloud.await_paths(&VIPS, 2);
    for (vip, client) in VIPS.into_iter().zip(CLIENT) {
        let (greeting, stream) = cloud.client.meet(&at(vip, 80));
        assert_eq!(greeting.client, stream.0.local_addr().unwrap());
        assert_eq!(cloud.client.ask(&at(vip, 80)).client.ip().to_string(), client);
        assert!(stream.echoes(2 << 20));
        assert_eq!(cloud.client.census(&at(vip, 80), 40), ["web1", "web2"]);
        // The first large IPv6 datagram only teaches the client the path's MTU.
        let _ = cloud.client.udp_echo(&at(vip, 7), 9000, GLANCE);
        (0..8).for_each(|_| cloud.client.udp_echo(&at(vip, 7), 9000, PATIENCE).unwrap());
        assert!(cloud.client.is_shut_out_of(&at(vip, 8080)));
    }
    for mux in ["m1", "m2"] {
        let status = cloud.mux(mux).status();
        assert!(status.says(mux, &["Success", "native mode"]), "{}", status.state(mux));
        assert_eq!(status.state("loadBalancers/web"), "Success");
        assert!(status.counter(mux, "SynPacketsIPv4") > 0 && status.counter(mux, "SynPacketsIPv6") > 0);
    }
}

#[test]
fn a_vip_carries_everything_to_veths() {
    a_vip_carries_everything(Attachment::Veth, Source::Files);
}

#[test]
fn a_vip_carries_everything_to_guests_that_check_checksums() {
    a_vip_carries_everything(Attachment::PlainTap, Source::Controller);
}
