//! Tests that a MUX announces a VIP for exactly as long as it can forward it.

use std::net::UdpSocket;
use std::time::{Duration, Instant};
use std::{fs, thread};

use nix::sys::signal::Signal;
use southd_lab::{MuxLab, Source, TIMEOUT, Whoami, at};

use super::*;
use crate::mux::{attach_foreign_xdp, small_goal};

const OTHERS: [&str; 2] = ["203.0.113.20", "2001:db8:f::20"];

/// Every change of a router's kernel routes.
struct RouteLog(Namespace);

impl RouteLog {
    fn start(router: &Namespace) -> Self {
        router.spawn(router.command("ip").args(["monitor", "route"]), "routes.log");
        let log = Self(router.clone());
        log.read();
        log
    }

    /// A route of its own shows that the log has caught up.
    fn read(&self) -> String {
        let read = || fs::read_to_string(self.0.lab.path("routes.log")).unwrap();
        let marks = read().matches("198.18.0.0").count();
        eventually("the log follows the routes", || {
            self.0.ip("route add blackhole 198.18.0.0/24");
            self.0.ip("route delete blackhole 198.18.0.0/24");
            read().matches("198.18.0.0").count() > marks
        });
        read()
    }

    #[track_caller]
    fn assert_untouched(&self, vips: &[&str]) {
        let log = self.read();
        assert!(!vips.iter().any(|vip| log.contains(vip)), "{log}");
    }
}

/// Sends one datagram, as soon as there is a route for it.
fn ask_at_once(router: &Namespace, vip: &str) -> Whoami {
    let socket =
        router.enter(|| UdpSocket::bind(if vip.contains(':') { "[::]:0" } else { "0.0.0.0:0" })).unwrap();
    let deadline = Instant::now() + TIMEOUT;
    while socket.connect(at(vip, 80)).is_err() {
        assert!(Instant::now() < deadline, "{vip} has no route");
        thread::sleep(Duration::from_micros(100));
    }
    Whoami::over(&socket, TIMEOUT).expect("an answer to the first packet")
}

#[test]
fn a_vip_waits_for_its_host_and_then_answers_its_very_first_packet() {
    let mut lab = MuxLab::new(&small_goal(MUX[0]), Source::Controller);
    lab.serve_whoami(&["web1"], 8080);
    lab.host("h1").with_agent(|agent| agent.signal(Signal::SIGSTOP));
    lab.write(|goal| goal.balancer("new", &OTHERS).forward("new", 80, 8081, json!({})).join("web1", "new"));
    lab.serve_whoami(&["web1"], 8081);
    eventually("the MUX waits", || lab.mux("m1").status().says("new", &["once a back end is ready"]));
    assert_eq!(OTHERS.map(|vip| lab.router.paths_to(vip)), [0; 2]);
    thread::scope(|scope| {
        let router = &lab.router;
        let askers = OTHERS.map(|vip| scope.spawn(move || ask_at_once(router, vip)));
        lab.host("h1").with_agent(|agent| agent.signal(Signal::SIGCONT));
        assert_eq!(askers.map(|asker| asker.join().unwrap().name), ["web1"; 2]);
    });
}

#[test]
fn nothing_is_announced_while_another_xdp_program_has_the_uplink() {
    let lab = BgpLab::new(json!({}));
    let _bird = lab.bird(neighbor());
    lab.await_paths(&VIPS, 1);
    attach_foreign_xdp(&lab.mux);
    lab.await_paths(&VIPS, 0);

    let log = RouteLog::start(&lab.router);
    lab.mux.stop(Signal::SIGTERM);
    lab.mux.start();
    eventually("it fails", || {
        lab.mux.status().says("loadBalancers/web", &["Failure", "another XDP program"])
    });
    eventually("it has its session", || lab.report()["peers"][0]["state"] == "Established");
    assert_eq!(lab.report()["peers"][0]["announced"], 0);
    log.assert_untouched(&VIPS);
    lab.mux.ip("link set uplink xdp off");
    lab.await_paths(&VIPS, 1);
}

#[test]
fn adding_and_removing_vips_down_to_none_resets_no_peer_and_withdraws_nothing_else() {
    let mut lab = BgpLab::new(json!({}));
    let bird = lab.bird(Neighbor { passive: true, ..neighbor() });
    lab.await_paths(&VIPS, 1);
    let log = RouteLog::start(&lab.router);
    for _ in 0..3 {
        lab.write(|goal| goal.balancer("other", &OTHERS));
        lab.await_paths(&OTHERS, 1);
        lab.remove_balancer("other");
        lab.await_paths(&OTHERS, 0);
    }
    log.assert_untouched(&VIPS);
    lab.remove_balancer("web");
    lab.await_paths(&VIPS, 0);
    lab.write(|goal| goal.balancer("web", &VIPS));
    lab.await_paths(&VIPS, 1);
    assert_eq!(bird.establishments(MUX[0]), 1);
}

#[test]
fn routes_stay_through_a_restart_and_a_vip_that_was_deleted_meanwhile_goes() {
    let mut lab = BgpLab::new(json!({}));
    let bird = lab.bird(neighbor());
    lab.await_paths(&VIPS, 1);
    let log = RouteLog::start(&lab.router);
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        lab.write(|goal| goal.balancer("other", &OTHERS));
        lab.await_paths(&OTHERS, 1);
        lab.mux.stop(signal);
        eventually("the router notices", || !bird.is_established(MUX[0]));
        lab.remove_balancer("other");
        lab.await_paths(&OTHERS, 1);
        lab.mux.start();
        lab.await_paths(&OTHERS, 0);
    }
    log.assert_untouched(&VIPS);
}

#[test]
fn routes_stay_through_a_restart_with_bfd_if_the_router_takes_that_gracefully() {
    let lab = BgpLab::new(json!({"enableBfd": true, "bfdIntervalInMilliseconds": 100, "bfdMultiplier": 15}));
    let bird = lab.bird(Neighbor { bfd: true, bfd_is_graceful: true, ..neighbor() });
    lab.await_paths(&VIPS, 1);
    let log = RouteLog::start(&lab.router);
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        eventually("BFD is up", || bird.is_bfd_up(MUX[0]));
        lab.mux.stop(signal);
        eventually("BFD is down", || !bird.is_bfd_up(MUX[0]));
        lab.mux.start();
        lab.mux.settle();
    }
    log.assert_untouched(&VIPS);
}

#[test]
fn routes_stay_through_a_restart_whatever_is_known_of_the_back_ends() {
    let mut lab = MuxLab::new(&small_goal(MUX[0]), Source::Controller);
    lab.await_paths(&VIPS, 1);
    let log = RouteLog::start(&lab.router);
    let restart = |lab: &MuxLab, signal| {
        let ends = || lab.bird.log().matches("Neighbor graceful restart done").count();
        let before = ends();
        lab.mux("m1").stop(signal);
        lab.mux("m1").start();
        eventually("the router has swept its stale routes", || ends() > before);
        log.assert_untouched(&VIPS);
    };
    restart(&lab, Signal::SIGTERM);

    // The host cannot say whether the new probe passes, and the rule for port 80 works all the while.
    lab.host("h1").with_agent(|agent| agent.signal(Signal::SIGSTOP));
    lab.write(|goal| {
        let probe = json!({"protocol": "Tcp", "port": 8081});
        goal.child("web", "probes", "new", probe).forward("web", 81, 8081, json!({"probe": "new"}))
    });
    let revision = lab.controller().status().0["revision"].clone();
    eventually("the MUX has the rule", || lab.mux("m1").status().0["revision"] == revision);
    restart(&lab, Signal::SIGKILL);

    lab.controller().stop(Signal::SIGKILL);
    restart(&lab, Signal::SIGKILL);
}

#[test]
fn with_bfd_no_vip_is_announced_before_the_router_would_notice_a_failure() {
    let lab = BgpLab::new(json!({"enableBfd": true, "bfdIntervalInMilliseconds": 100, "bfdMultiplier": 15}));
    let _bird = lab.bird(Neighbor { bfd: true, ..neighbor() });
    lab.await_paths(&VIPS, 1);
    assert_eq!(lab.report()["peers"][0]["bfd"], "Up");
}
