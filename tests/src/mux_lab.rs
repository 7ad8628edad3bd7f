//! The topology for load balancing: hosts, MUXes, a router that runs BIRD, and a client outside.

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};

use crate::{
    Attachment, BgpRouter, Daemon, DropCounter, Goal, Host, HostLab, Namespace, Neighbor, Source, eventually,
};

pub const ROUTER_ASN: u32 = 65000;
pub const MUX_ASN: u32 = 65001;
/// The IPv4 and IPv6 addresses of the client outside.
pub const CLIENT: [&str; 2] = ["198.51.100.2", "2001:db8:c::2"];

/// A [`HostLab`] with a running MUX for each one in its goal.
pub struct MuxLab {
    site: HostLab,
    pub client: Namespace,
    pub bird: BgpRouter,
    muxes: BTreeMap<String, Host>,
}

impl Deref for MuxLab {
    type Target = HostLab;

    fn deref(&self) -> &HostLab {
        &self.site
    }
}

impl DerefMut for MuxLab {
    fn deref_mut(&mut self) -> &mut HostLab {
        &mut self.site
    }
}

impl Namespace {
    /// Adds a client beyond this router, with the addresses `CLIENT`. It also makes the router's ECMP hash on ports.
    pub fn add_client(&self) -> Self {
        let client = self.lab.namespace("client");
        client.wire("eth0", self, "outside");
        self.add_addresses("outside", &["198.51.100.1/24", "2001:db8:c::1/64"]);
        client.add_addresses("eth0", &[format!("{}/24", CLIENT[0]), format!("{}/64", CLIENT[1])]);
        client.route_by(&["198.51.100.1", "2001:db8:c::1"]);
        for family in ["ipv4", "ipv6"] {
            self.sysctl(&format!("net/{family}/fib_multipath_hash_policy"), "1");
        }
        client
    }

    /// Sets a default route through each of these addresses.
    pub fn route_by(&self, routers: &[&str]) {
        for router in routers {
            self.ip(&format!("route replace default via {router}"));
        }
    }

    /// Plugs in an uplink that will have an XDP program. The router's end of the veth gets GRO, without which it would
    /// not take frames from XDP, and it must finish checksums itself.
    pub fn plug_for_xdp(&self, router: &Self, addresses: &[&str]) {
        self.plug("uplink", router, addresses);
        router.run(&format!("ethtool -K {} gro on tx off", self.router_port())).stdout();
    }

    /// Counts the next hops of the kernel's route for exactly this address.
    pub fn paths_to(&self, address: &str) -> usize {
        let family = if address.contains(':') { "-6" } else { "-4" };
        self.ip(&format!("{family} route show exact {address}")).matches("via").count()
    }
}

impl MuxLab {
    /// The usual goal: `web1` and `app` on h1, `web2` and `web3` on h2, and the MUXes `m1` and `m2`, all dual-stack.
    ///
    /// The NICs are in the network `red`, at 10.1.1.4 to .7 and fd00:1::4 to ::7 in the order web1, web2, web3, app.
    /// The load balancer `web` has the VIPs 203.0.113.10 and 2001:db8:f::10, web1 and web2 in its pool, and no rule.
    pub fn goal() -> Goal {
        let mut goal = Goal::of_hosts(&[&["192.0.2.11", "2001:db8::11"], &["192.0.2.12", "2001:db8::12"]]);
        goal.network("red", 5000, &["10.1.1.0/24", "fd00:1::/64"])
            .mux("m1", "192.0.2.21")
            .mux("m2", "192.0.2.22");
        for (last, (nic, host)) in (4..).zip([("web1", "h1"), ("web2", "h2"), ("web3", "h2"), ("app", "h1")])
        {
            goal.nic(nic, host, "red", &[&format!("10.1.1.{last}"), &format!("fd00:1::{last}")]);
        }
        goal.balancer("web", &["203.0.113.10", "2001:db8:f::10"]).join("web1", "web").join("web2", "web");
        goal
    }

    /// Builds the lab, and returns once the goal is in force and the MUXes have their BGP sessions.
    pub fn new(goal: &Goal, source: Source) -> Self {
        Self::with(goal, source, Attachment::Veth, |neighbor| neighbor)
    }

    /// Builds the lab like `new`. `adjust` changes the router's side of each BGP session with a MUX.
    pub fn with(
        goal: &Goal,
        source: Source,
        attachment: Attachment,
        adjust: impl Fn(Neighbor) -> Neighbor,
    ) -> Self {
        let site = HostLab::following(goal, attachment, source);
        let client = site.router.add_client();
        let (mut muxes, mut neighbors) = (BTreeMap::new(), goal.gateway_neighbors());
        for (id, mux) in goal.all("loadBalancerMuxes") {
            let address = mux["routerConfiguration"]["peerRouterConfigurations"][0]["localIPAddress"]
                .as_str()
                .expect("an address");
            let last = address.rsplit(['.', ':']).next().expect("a number");
            let mux = Host::mux(&site.lab, id, id);
            mux.plug_for_xdp(&site.router, &[&format!("192.0.2.{last}/24"), &format!("2001:db8::{last}/64")]);
            neighbors.push(adjust(Neighbor::new(address, MUX_ASN)));
            muxes.insert(id.to_owned(), mux);
        }
        let bird = BgpRouter::start(Daemon::Bird, &site.router, ROUTER_ASN, &neighbors);
        muxes.values().for_each(|mux| site.start(mux));
        let cloud = Self { site, client, bird, muxes };
        cloud.settle();
        cloud
    }

    pub fn mux(&self, name: &str) -> &Host {
        &self.muxes[name]
    }

    #[track_caller]
    pub fn settle(&self) {
        self.muxes.values().for_each(|mux| drop(mux.settle()));
        self.site.settle();
    }

    /// Edits the goal, and waits until that is in force.
    #[track_caller]
    pub fn change(&mut self, edit: impl FnOnce(&mut Goal) -> &mut Goal) {
        self.site.write(edit);
        self.settle();
    }

    /// Waits until the router has this many paths to each VIP.
    #[track_caller]
    pub fn await_paths(&self, vips: &[&str], paths: usize) {
        eventually(&format!("{vips:?} have {paths} paths"), || {
            vips.iter().all(|vip| self.router.paths_to(vip) == paths)
        });
    }

    /// A drop counter, such as `DropNoService`, summed over all MUXes.
    pub fn mux_drops<'a>(&'a self, name: &'a str) -> DropCounter<'a> {
        DropCounter::new(&format!("{name} of the MUXes"), move || {
            self.muxes.values().map(|mux| mux.status().counter(&mux.node(), name)).sum()
        })
    }

    /// Starts a whoami server in each of these VMs, which answers with the NIC's name.
    pub fn serve_whoami(&self, nics: &[&str], port: u16) {
        nics.iter().for_each(|nic| self.vm(nic).serve_whoami(nic, port));
    }
}
