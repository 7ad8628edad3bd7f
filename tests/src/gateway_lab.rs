//! The topology for gateways: hosts, gateways, a router that runs BIRD, and the tenants' branch offices outside.

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::{
    Attachment, BgpRouter, Daemon, GATEWAY_ASN, Goal, Host, HostLab, Namespace, Neighbor, Outcome,
    ROUTER_ASN, Source, Status, eventually,
};

/// The addresses that every branch has on its loopback.
pub const BRANCH: [&str; 2] = ["10.9.0.1", "fd09::1"];

/// A [`HostLab`] with a running gateway for each one in its goal.
pub struct GatewayLab {
    site: HostLab,
    pub bird: BgpRouter,
    gateways: BTreeMap<String, Host>,
}

impl Deref for GatewayLab {
    type Target = HostLab;

    fn deref(&self) -> &HostLab {
        &self.site
    }
}

impl DerefMut for GatewayLab {
    fn deref_mut(&mut self) -> &mut HostLab {
        &mut self.site
    }
}

impl Namespace {
    /// Plugs `interface` into the link between gateways and branches. That is the router's bridge `edge`, which passes
    /// VLANs and has no address.
    pub fn plug_outside(&self, interface: &str, router: &Self) {
        // This fails if the bridge is there already.
        router.run("ip link add edge up type bridge mcast_snooping 0");
        let socket = format!("e{}", self.router_port());
        self.wire(interface, router, &socket);
        router.ip(&format!("link set {socket} master edge"));
    }

    /// Adds a branch office, whose interface `lan` is on the gateways' external link.
    pub fn add_branch(&self, name: &str) -> Self {
        let branch = self.lab.namespace(name);
        branch.add_addresses("lo", &BRANCH);
        branch.plug_outside("lan", self);
        branch
    }

    /// Makes `interface` the far end of the connection of `Goal::l3`, with routes to these prefixes through it.
    pub fn configure_l3_peer(&self, interface: &str, number: u8, prefixes: &[&str]) {
        self.add_addresses(interface, &[format!("172.16.{number}.2/24"), format!("fd16:{number}::2/64")]);
        for prefix in prefixes {
            let gateway =
                if prefix.contains(':') { format!("fd16:{number}::1") } else { format!("172.16.{number}.1") };
            self.ip(&format!("route add {prefix} via {gateway}"));
        }
    }
}

fn external_address(gateway: &Value, index: usize) -> &str {
    gateway["externalIPAddress"][index]["ipAddress"].as_str().expect("an address")
}

impl Goal {
    /// The router's side of its BGP sessions with the gateways.
    pub(crate) fn gateway_neighbors(&self) -> Vec<Neighbor> {
        self.all("gateways")
            .map(|(_, gateway)| Neighbor::new(external_address(gateway, 0), GATEWAY_ASN))
            .collect()
    }
}

impl HostLab {
    /// Plugs in and starts one of the goal's gateways, with its logs in its directory `audit` and these further flags.
    pub fn start_gateway(&self, id: &str, flags: &[&str]) -> Host {
        let gateway = self.plug_gateway(id);
        gateway.add_flags(&["--audit-root", &gateway.directory("audit").to_string_lossy()]);
        gateway.add_flags(flags);
        self.start(&gateway);
        gateway
    }

    /// Makes and plugs in the machine for one of the goal's gateways. Its agent is not started.
    pub(crate) fn plug_gateway(&self, id: &str) -> Host {
        let gateway = Host::gateway(&self.lab, id);
        let address = |index| external_address(&self.goal.0[&gateway.node()]["properties"], index);
        gateway.plug("uplink", &self.router, &[&format!("{}/24", address(0)), &format!("{}/64", address(1))]);
        gateway.route_by(&["192.0.2.1", "2001:db8::1"]);
        gateway.plug_outside("external", &self.router);
        gateway
    }
}

impl GatewayLab {
    /// The usual goal: the gateway `g1`, and the networks `red` and `blue`. Each network has a NIC of its own name on
    /// h1, at 10.1.1.4 and fd00:1::4.
    ///
    /// Their subnets 2 and 3, 10.1.9.0/24 and fd00:9::/64, are for virtual gateways.
    pub fn goal() -> Goal {
        let mut goal = Goal::of_hosts(&[&["192.0.2.11"]]);
        for (name, vni) in [("red", 5000), ("blue", 5010)] {
            goal.network(name, vni, &["10.1.1.0/24", "fd00:1::/64", "10.1.9.0/24", "fd00:9::/64"]);
            goal.nic(name, "h1", name, &["10.1.1.4", "fd00:1::4"]);
        }
        goal.gateway_pool().gateway("g1", 31);
        goal
    }

    /// Builds the lab, and returns once the gateways have their BGP sessions. Add virtual gateways after that.
    pub fn new(goal: &Goal, source: Source) -> Self {
        let site = HostLab::following(goal, Attachment::Veth, source);
        let gateways: BTreeMap<_, _> =
            goal.all("gateways").map(|(id, _)| (id.to_owned(), site.plug_gateway(id))).collect();
        let bird = BgpRouter::start(Daemon::Bird, &site.router, ROUTER_ASN, &goal.gateway_neighbors());
        gateways.values().for_each(|gateway| site.start(gateway));
        for (id, gateway) in &gateways {
            gateway.settle();
            eventually("a gateway is ready", || gateway.status().state(id).starts_with("Success"));
        }
        Self { site, bird, gateways }
    }

    pub fn gateway(&self, name: &str) -> &Host {
        &self.gateways[name]
    }

    /// Edits the goal, and waits until that is in force.
    #[track_caller]
    pub fn change(&mut self, edit: impl FnOnce(&mut Goal) -> &mut Goal) {
        self.site.write(edit);
        self.site.settle();
        self.gateways.values().for_each(|gateway| drop(gateway.settle()));
    }

    /// The properties of a virtual gateway, from the controller.
    pub fn virtual_gateway(&self, tenant: &str) -> Value {
        self.controller().get(&format!("/virtualGateways/{tenant}"))["properties"].take()
    }

    /// The properties of one of a virtual gateway's connections, from the controller.
    pub fn connection(&self, tenant: &str, id: &str) -> Value {
        let shown = self.virtual_gateway(tenant);
        let mut all = shown["networkConnections"].as_array().into_iter().flatten();
        all.find(|it| it["resourceId"] == id).map_or(Value::Null, |it| it["properties"].clone())
    }

    /// The name of the gateway on which a virtual gateway is placed. It is empty if there is none.
    pub fn gateway_of(&self, tenant: &str) -> String {
        let shown = self.virtual_gateway(tenant);
        let gateway = shown["networkConnections"][0]["properties"]["gateway"]["resourceRef"].as_str();
        gateway.unwrap_or_default().trim_start_matches("/gateways/").into()
    }

    /// Waits until the controller's state of a resource has all of these words.
    #[track_caller]
    pub fn says(&self, reference: &str, words: &[&str]) {
        eventually(&format!("{reference} says {words:?}"), || {
            Status::of_resource(self.controller().get(reference)).says(reference, words)
        });
    }
}

impl Host {
    /// Cuts a gateway's links and kills its agent, as a loss of power does. No peer is told that a connection has
    /// closed.
    pub fn die(&self, router: &Namespace) {
        self.cable(router, "down");
        self.stop(Signal::SIGKILL);
    }

    /// Undoes `die`.
    pub fn revive(&self, router: &Namespace) {
        self.cable(router, "up");
        self.start();
    }

    /// Sets the far ends of the machine's links `up` or `down`.
    pub fn cable(&self, router: &Namespace, state: &str) {
        router.ip(&format!("link set {} {state}", self.router_port()));
        // This fails if the machine has no external link.
        router.run(&format!("ip link set e{} {state}", self.router_port()));
    }

    /// What `southd routes` prints of one tenant or network, with one space between words.
    pub fn routes(&self, name: &str) -> Vec<String> {
        let out = Outcome::of(self.southd("routes").arg(name)).out;
        out.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect()
    }

    /// Whether a line of `routes` begins with these words.
    pub fn has_route(&self, name: &str, words: &str) -> bool {
        self.routes(name).iter().any(|line| line.starts_with(words))
    }
}
