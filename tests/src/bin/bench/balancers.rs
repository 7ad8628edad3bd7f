//! Sets up the load balancers that the benchmark compares. Each has one link, to a load generator of its own, and
//! receives on the second processor.

use std::io::Read;
use std::net::Ipv4Addr;

use nix::libc;
use serde_json::json;
use socket2::{Domain, Socket, Type};
use southd_lab::{BgpRouter, Daemon, Goal, Host, Lab, MUX_ASN, Namespace, Neighbor, Outcome, ROUTER_ASN};

use crate::tester::{BACKENDS, BALANCER, FIRST_BACKEND, HOSTS, PORT, ROUTER, Tester, VIP, VNI};

fn backend(index: usize) -> Ipv4Addr {
    Ipv4Addr::from_bits(FIRST_BACKEND.to_bits() + index as u32)
}

/// One VIP with this many back ends, or no VIP if there are none.
pub fn goal(backends: usize) -> Goal {
    let mut goal = Goal::of_hosts(&[&[&HOSTS[0].to_string()], &[&HOSTS[1].to_string()]]);
    goal.network("red", VNI as usize, &["10.1.0.0/16"]).mux("m1", BALANCER);
    if backends > 0 {
        goal.balancer("web", &[&VIP.to_string()]).forward("web", PORT, PORT, json!({"protocol": "Udp"}));
    }
    for index in 0..backends {
        let nic = format!("web{index}");
        goal.nic(&nic, ["h1", "h2"][index % 2], "red", &[&backend(index).to_string()]).join(&nic, "web");
        goal.properties(&format!("/networkInterfaces/{nic}"))["privateMacAddress"] =
            json!(format!("02{index:010X}"));
    }
    goal
}

/// A MUX that runs this build of the agent.
pub fn southd(lab: &Lab, program: &std::path::Path) -> (Host, Tester) {
    let mux = Host::mux(lab, "m1", "m1").running(program);
    let mut tester = Tester::facing(&mux, "m1-tester");
    BgpRouter::start(Daemon::Bird, &tester.namespace, ROUTER_ASN, &[Neighbor::new(BALANCER, MUX_ASN)]);
    mux.follow_files(&lab.write("goal.json", goal(BACKENDS).to_json()));
    let status = mux.settle();
    assert!(status.says("m1", &["Success", "native mode"]), "{}", status.state("m1"));
    tester.separate(&mux);
    (mux, tester)
}

/// A program that only sends each packet back.
pub fn mirror(lab: &Lab) -> (Namespace, Tester) {
    let mirror = lab.namespace("mirror");
    let mut tester = Tester::facing(&mirror, "mirror-tester");
    tester.attach("mirror", &mirror, "uplink");
    tester.separate(&mirror);
    (mirror, tester)
}

pub struct Nftables(Namespace);

impl Nftables {
    pub fn new(lab: &Lab) -> (Self, Tester) {
        let router = lab.namespace("nft");
        let mut tester = Tester::facing(&router, "nft-tester");
        let pool: Vec<_> = (0..BACKENDS).map(|index| format!("{index} : {}", backend(index))).collect();
        let rules = format!(
            "table ip balancer {{
                chain prerouting {{
                    type nat hook prerouting priority dstnat
                    ip daddr {VIP} udp dport {PORT} dnat to jhash ip saddr . udp sport mod {BACKENDS} map {{ {} }}
                }}
            }}\n",
            pool.join(", ")
        );
        Outcome::of(router.command("nft").arg("-f").arg(lab.write("balancer.nft", rules))).stdout();
        router.ip(&format!("route add 10.1.0.0/16 via {ROUTER}"));
        router.sysctl("net/ipv4/ip_forward", "1");
        // The MUX does neither, and with redirects Linux would not cache a route back out of the same link.
        for setting in ["all/send_redirects", "uplink/send_redirects", "all/rp_filter", "uplink/rp_filter"] {
            router.sysctl(&format!("net/ipv4/conf/{setting}"), "0");
        }
        // A veth has NAPI, and takes the tester's frames, only with XDP or GRO.
        router.run("ethtool -K uplink gro on").stdout();
        tester.separate(&router);
        (Self(router), tester)
    }

    /// The connections that it tracks.
    pub fn flows(&self) -> u64 {
        let count = self.0.enter(|| std::fs::read_to_string("/proc/sys/net/netfilter/nf_conntrack_count"));
        count.expect("conntrack").trim().parse().expect("a count")
    }

    /// Does as `conntrack --flush`, which reaches only this namespace's connections.
    pub fn forget(&self) {
        const IPCTNL_MSG_CT_DELETE: i32 = 2;
        let kind = (libc::NFNL_SUBSYS_CTNETLINK << 8 | IPCTNL_MSG_CT_DELETE) as u16;
        let flags = (libc::NLM_F_REQUEST | libc::NLM_F_ACK) as u16;
        // After these come a sequence number, a port and a `nfgenmsg` for any family, all zero.
        let request =
            [&20u32.to_ne_bytes()[..], &kind.to_ne_bytes(), &flags.to_ne_bytes(), &[0; 12]].concat();
        let mut answer = [0; 64];
        let exchange = self.0.enter(|| {
            let protocol = Some(libc::NETLINK_NETFILTER.into());
            let mut socket = Socket::new(Domain::from(libc::AF_NETLINK), Type::DGRAM, protocol)?;
            socket.send(&request).and_then(|_| socket.read(&mut answer))
        });
        exchange.expect("netlink");
        assert_eq!(answer[16..20], [0; 4], "conntrack refused to flush");
    }
}
