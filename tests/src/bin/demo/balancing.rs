//! The demo's steps for load balancing: spreading, a health check, SNAT and draining a MUX, as a client outside sees
//! them.

use nix::sys::signal::Signal;
use southd_lab::{
    BgpRouter, CLIENT, Controller, Daemon, Host, MUX_ASN, Namespace, Neighbor, Outcome, Process, ROUTER_ASN,
    Vm, binary, eventually,
};

use crate::commentary::{observed, shown, step};
use crate::web::{self, Page, Visit};

const VIP: &str = "203.0.113.10";
const BALANCER: &str = "/loadBalancers/web";
const MUXES: [(&str, &str); 2] = [("m1", "192.0.2.21"), ("m2", "192.0.2.22")];
/// How many connections a step opens. So many will not all take the same one of two paths by chance.
const VISITS: usize = 40;

pub struct Edge {
    router: Namespace,
    client: Namespace,
    muxes: [Host; 2],
}

fn served_by(server: &str, visits: &[(Visit, Page)]) -> usize {
    visits.iter().filter(|(_, page)| page.server == server).count()
}

impl Edge {
    pub fn start(router: &Namespace, controller: &Controller) -> Self {
        let client = router.add_client();
        BgpRouter::start(
            Daemon::Bird,
            router,
            ROUTER_ASN,
            &MUXES.map(|(_, address)| Neighbor::new(address, MUX_ASN)),
        );
        let muxes = MUXES.map(|(id, address)| {
            let mux = Host::mux(&router.lab, id, id);
            mux.plug_for_xdp(router, &[&format!("{address}/24")]);
            mux.follow(controller);
            println!("   {id:<9} at {address}");
            mux
        });
        println!("   {:<9} at {}", "client", CLIENT[0]);
        Self { router: router.clone(), client, muxes }
    }

    fn visits(&self) -> Vec<(Visit, Page)> {
        let visit = |_| {
            let visit = Visit::open(&self.client, VIP).expect("a connection to the VIP");
            let page = visit.get().expect("a page");
            (visit, page)
        };
        (0..VISITS).map(visit).collect()
    }

    /// The packets for VIPs that each MUX carries during `work`.
    fn carried<T>(&self, work: impl FnOnce() -> T) -> (T, [u64; 2]) {
        let read = || self.muxes.each_ref().map(|mux| mux.status().counter(&mux.node(), "TotalPacketsIPv4"));
        let (before, result, after) = (read(), work(), read());
        (result, [0, 1].map(|mux| after[mux] - before[mux]))
    }

    fn await_paths(&self, paths: usize) {
        eventually(&format!("the router has {paths} paths to the VIP"), || {
            self.router.paths_to(VIP) == paths
        });
    }

    fn show_route(&self) {
        shown(self.router.command("ip").args(["route", "show", VIP]));
    }

    /// Waits until the controller and both MUXes say this of the load balancer.
    fn await_state(&self, controller: &Controller, words: &[&str]) {
        eventually(&format!("the load balancer says {words:?}"), || {
            let mut all = self.muxes.iter().map(Host::status).chain([controller.status()]);
            all.all(|status| status.says(BALANCER, words))
        });
    }

    pub fn show_spreading(&self, controller: &Controller) {
        step(&format!(
            "Opening {VISITS} connections from outside to the VIP; the router has learned this by BGP"
        ));
        self.await_state(controller, &["Success"]);
        self.await_paths(2);
        self.show_route();
        let (visits, [m1, m2]) = self.carried(|| self.visits());
        observed(m1 > 0 && m2 > 0, "both MUXes carry packets, by ECMP", &format!("m1 {m1}, m2 {m2}"));
        let [web, app] = ["blue-web", "blue-app"].map(|server| served_by(server, &visits));
        observed(web > 0 && app > 0, "both back ends answer", &format!("blue-web {web}, blue-app {app}"));
        observed(
            visits.iter().all(|(visit, page)| page.client == visit.own_address()),
            "they see the client's own address and port",
            &format!("such as {}", visits[0].1.client),
        );
    }

    pub fn show_probe(&self, controller: &Controller, app: &Vm, server: Process) {
        step("Killing blue-app's web server, then starting it again");
        server.stop(Signal::SIGKILL);
        self.await_state(controller, &["blue-app", "is out of rotation", "alive"]);
        println!("   {BALANCER}  {}", controller.status().state(BALANCER));
        let all_moved = served_by("blue-web", &self.visits()) == VISITS;
        observed(all_moved, "new connections, while its probe fails", "all go to blue-web");
        web::start(app);
        self.await_state(controller, &["Success"]);
        observed(
            served_by("blue-app", &self.visits()) > 0,
            "new connections, once it passes",
            "reach blue-app again",
        );
    }

    pub fn show_outbound_nat(&self, vm: &Vm) {
        step("Connecting from a VM to the outside");
        self.client.serve_whoami("client", 443);
        let (greeting, stream) = vm.whoami_tcp(&format!("{}:443", CLIENT[0]));
        observed(
            greeting.client.ip().to_string() == VIP && stream.echoes(1 << 20),
            &format!("{} to the client, by outbound NAT", vm.port),
            &format!("passes, and comes from {}", greeting.client),
        );
    }

    pub fn show_drain(&self, controller: &Controller) {
        let m1 = &self.muxes[0];
        step("southd bgp, on m1");
        shown(&mut m1.southd("bgp"));

        step(&format!("southd drain, on m1, with {VISITS} connections open; then --undo"));
        let visits = self.visits();
        let go_on = || visits.iter().all(|(visit, page)| visit.get().as_ref() == Some(page));
        let (answered, [by_m1, _]) = self.carried(go_on);
        assert!(answered && by_m1 > 0, "no open connection goes by m1");
        shown(&mut m1.southd("drain"));
        self.await_paths(1);
        self.show_route();
        let (answered, [_, by_m2]) = self.carried(go_on);
        let has_moved =
            self.router.ip(&format!("route show {VIP}")).contains(MUXES[1].1) && by_m2 >= VISITS as u64;
        observed(
            answered && has_moved,
            "the open connections, now all by m2",
            "go on, each with its back end",
        );
        Outcome::of(m1.southd("drain").arg("--undo")).stdout();
        self.await_paths(2);
        observed(go_on(), "the same, with m1 back", "go on");
        controller.settle(&[BALANCER]);
    }

    /// Prints commands for a lab that is kept.
    pub fn suggest(&self) {
        println!("   ip netns exec {} curl --noproxy '*' http://{VIP}/", self.client.name);
        println!("   ip -netns {} route show {VIP}", self.router.name);
        let (southd, run) = (binary("southd"), self.muxes[0].directory("run"));
        for command in ["status", "bgp", "drain", "drain --undo"] {
            println!("   {} {command} --run-dir {}", southd.display(), run.display());
        }
    }
}
