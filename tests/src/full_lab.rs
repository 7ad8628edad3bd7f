//! The topology with every role: two hosts, a MUX and a gateway under one controller, with traffic that needs them all.

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};
use std::time::Duration;

use serde_json::json;

use crate::load::{Load, Path};
use crate::{
    Attachment, BRANCH, BgpRouter, CLIENT, Daemon, Echo, Goal, Host, MuxLab, Namespace, Neighbor, SITE_ASN,
    Source, TENANT_ASN,
};

pub const VIP: [&str; 2] = ["203.0.113.10", "2001:db8:f::10"];
const INTERNAL_VIP: &str = "10.1.1.100";
/// The first of the 32 ports that the ACLs let in. An echo server listens on it.
pub const OPEN: u16 = 7000;
/// A port that the ACLs deny.
pub const CLOSED: u16 = 22;

/// A [`MuxLab`] with gateways, and a branch office that runs BIRD.
pub struct FullLab {
    cloud: MuxLab,
    gateways: BTreeMap<String, Host>,
    pub branch: Namespace,
    pub branch_bird: BgpRouter,
}

impl Deref for FullLab {
    type Target = MuxLab;

    fn deref(&self) -> &MuxLab {
        &self.cloud
    }
}

impl DerefMut for FullLab {
    fn deref_mut(&mut self) -> &mut MuxLab {
        &mut self.cloud
    }
}

impl FullLab {
    pub const NODES: [&str; 4] = ["h1", "h2", "m1", "g1"];

    /// The usual goal: that of `MuxLab` with only one MUX, and with the gateway `g1`. Only `web1` is a back end, and
    /// only the ports from `OPEN` on are let in.
    pub fn goal() -> Goal {
        let mut goal = MuxLab::goal();
        goal.0.remove("/loadBalancerMuxes/m2");
        goal.network("red", 5000, &["10.1.1.0/24", "fd00:1::/64", "10.1.9.0/24", "fd00:9::/64"]);
        goal.acl("guard", "Deny", &[format!("open 100 Inbound Allow All * * {OPEN}-{}", OPEN + 31)]);
        ["web1", "web2", "web3", "app"].into_iter().for_each(|nic| _ = goal.attach_acl(nic, "guard"));
        goal.leave("web2")
            .snat("web")
            .internal_balancer("inner", "red", &[INTERNAL_VIP])
            .join("web1", "inner");
        for port in (OPEN..OPEN + 16).chain([CLOSED]) {
            goal.forward("web", port, port, json!({})).forward("inner", port, port, json!({}));
        }
        goal.gateway_pool().gateway("g1", 31);
        goal
    }

    /// Builds the lab, and returns once the network `red` and its branch have learned each other's routes by BGP.
    pub fn new(goal: &Goal, attachment: Attachment) -> Self {
        let bfd = goal.clone().peer("m1")["enableBfd"] == true;
        let cloud =
            MuxLab::with(goal, Source::Controller, attachment, |neighbor| Neighbor { bfd, ..neighbor });
        let gateways: BTreeMap<_, _> =
            goal.all("gateways").map(|(id, _)| (id.into(), cloud.plug_gateway(id))).collect();
        gateways.values().for_each(|gateway| cloud.start(gateway));
        let branch = cloud.router.add_branch("north");
        branch.configure_l3_peer("lan", 1, &[]);
        let branch_bird =
            BgpRouter::start(Daemon::Bird, &branch, SITE_ASN, &[Neighbor::new("172.16.1.1", TENANT_ASN)]);
        branch_bird.originate(&["10.9.0.0/24", "fd09::/64"]);
        let mut region = Self { cloud, gateways, branch, branch_bird };
        region.controller().settle(&["g1"]);
        region.change(|goal| {
            goal.tenant("red", &[2, 3]).l3("red", "a", (0, 1), &[]).tenant_router("red", &["172.16.1.2"])
        });
        region.await_paths(&VIP, goal.all("loadBalancerMuxes").count());
        crate::eventually("the branch and the network know each other", || {
            region.host("h1").has_route("red", "fd09::/64 BGP") && region.branch.paths_to("fd00:1::/64") > 0
        });
        for server in [region.vm("web1"), region.vm("web2"), &region.client, &region.branch] {
            server.serve(OPEN);
        }
        region
    }

    pub fn node(&self, name: &str) -> &Host {
        match &name[..1] {
            "g" => &self.gateways[name],
            "m" => self.mux(name),
            _ => self.host(name),
        }
    }

    /// Waits until each node has the goal in force, and the controller has heard so.
    #[track_caller]
    pub fn settle(&self) {
        self.controller().settle(&Self::NODES);
        Self::NODES.into_iter().for_each(|name| drop(self.node(name).settle()));
    }

    #[track_caller]
    pub fn change(&mut self, edit: impl FnOnce(&mut Goal) -> &mut Goal) {
        self.write(edit);
        self.settle();
    }

    /// The paths that traffic can take, some in IPv4 and some in IPv6. Each ends at an echo server on the port `OPEN`.
    pub fn paths(&self) -> [Path<'_>; 8] {
        let [web1, web2, web3, app] = ["web1", "web2", "web3", "app"].map(|nic| &**self.vm(nic));
        let path = |name, opener, server, address| Path { name, opener, server, address };
        [
            path("between hosts", app, web2, "fd00:1::5"),
            path("to an internal VIP", web3, web1, INTERNAL_VIP),
            path("to a VIP", &self.client, web1, VIP[0]),
            path("by outbound NAT", web1, &self.client, CLIENT[0]),
            path("by outbound NAT in IPv6", web1, &self.client, CLIENT[1]),
            path("to a site", app, &self.branch, "172.16.1.2"),
            path("from a site", &self.branch, web2, "fd00:1::5"),
            path("to a VIP in IPv6", &self.client, web1, VIP[1]),
        ]
    }

    /// Opens a TCP connection on each path, and one to each of the branch's own networks.
    pub fn connections(&self) -> Vec<Echo> {
        let ends = self.paths().map(|path| (path.opener, path.address));
        let ends = ends.into_iter().chain(BRANCH.map(|address| (&**self.vm("app"), address)));
        ends.map(|(opener, address)| opener.connect(&crate::at(address, OPEN))).collect()
    }

    /// Starts streams of datagrams on the paths, and three that the ACLs deny. Each sends once in a `period`.
    pub fn load(&self, period: Duration) -> Load {
        let [between, _, vip, .., from_site, _] = self.paths();
        let denied =
            [(Path { address: "10.1.1.5", ..between }, CLOSED), (vip, CLOSED), (from_site, CLOSED + 1)];
        Load::start(&self.paths()[..7], OPEN + 2, &denied, period)
    }
}
