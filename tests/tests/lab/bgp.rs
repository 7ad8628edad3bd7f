//! Tests of a MUX's BGP with stock routers. This file has the small lab that they share.

mod announcing;
mod commands;
mod sessions;

use serde_json::{Value, json};
use southd_lab::{
    BgpRouter, Daemon, Goal, Host, Lab, MUX_ASN, Namespace, Neighbor, Outcome, ROUTER_ASN, eventually,
};

use crate::balancing::VIPS;

const MUX: [&str; 2] = ["192.0.2.21", "2001:db8::21"];

/// A router and a MUX with the VIPs `VIPS`. Sessions need no hosts.
struct BgpLab {
    router: Namespace,
    mux: Host,
    goal: Goal,
}

fn prefix(vip: &str) -> String {
    format!("{vip}/{}", if vip.contains(':') { 128 } else { 32 })
}

fn neighbor() -> Neighbor {
    Neighbor::new(MUX[0], MUX_ASN)
}

impl BgpLab {
    /// The MUX peers from 192.0.2.21, with `more` properties.
    fn new(more: Value) -> Self {
        Self::with(MUX[0], json!(MUX_ASN), more)
    }

    fn with(address: &str, asn: Value, more: Value) -> Self {
        let lab = Lab::new();
        let (router, mux) =
            (lab.router("router", &["192.0.2.1/24", "2001:db8::1/64"]), Host::mux(&lab, "m1", "m1"));
        mux.plug_for_xdp(&router, &["192.0.2.21/24", "2001:db8::21/64"]);
        let goal_file = lab.path("goal.json");
        let mut lab = Self { router, mux, goal: Goal::of_hosts(&[]) };
        lab.goal.mux("m1", address).balancer("web", &VIPS);
        lab.goal.properties("/loadBalancerMuxes/m1")["routerConfiguration"]["localASN"] = asn;
        lab.set_peer(more);
        lab.mux.follow_files(&goal_file);
        lab
    }

    fn write(&mut self, edit: impl FnOnce(&mut Goal) -> &mut Goal) {
        self.router.lab.write("goal.json", edit(&mut self.goal).to_json());
    }

    fn set_peer(&mut self, properties: Value) {
        self.write(|goal| {
            goal.peer("m1").as_object_mut().unwrap().extend(properties.as_object().unwrap().clone());
            goal
        });
    }

    fn remove_balancer(&mut self, id: &str) {
        self.write(|goal| {
            goal.0.retain(|reference, _| !reference.rsplit('/').next().unwrap().starts_with(id));
            goal
        });
    }

    fn bird(&self, neighbor: Neighbor) -> BgpRouter {
        BgpRouter::start(Daemon::Bird, &self.router, ROUTER_ASN, &[neighbor])
    }

    /// Waits until the router's kernel has this many paths to each VIP.
    #[track_caller]
    fn await_paths(&self, vips: &[&str], paths: usize) {
        eventually(&format!("{vips:?} have {paths} paths"), || {
            vips.iter().all(|vip| self.router.paths_to(vip) == paths)
        });
    }

    #[track_caller]
    fn southd(&self, command: &str, flags: &[&str]) -> String {
        Outcome::of(self.mux.southd(command).args(flags)).stdout()
    }

    /// What `bgp --json` prints.
    fn report(&self) -> Value {
        serde_json::from_str(&self.southd("bgp", &["--json"])).unwrap()
    }

    /// Waits until the MUX fails for this cause, and its load balancer with it.
    #[track_caller]
    fn await_failure(&self, cause: &str) {
        let failure = "Failure RoutePublicationFailure";
        eventually(cause, || self.mux.status().says("m1", &[failure, "192.0.2.1", cause]));
        assert!(self.mux.status().says("loadBalancers/web", &["Failure", "RoutePublicationFailure"]));
    }
}
