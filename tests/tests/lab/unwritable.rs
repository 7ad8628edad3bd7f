//! Tests of a controller whose store takes no writes: a full disk, or etcd over its quota.

use std::fs;
use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::json;
use southd_lab::*;

use crate::conformance::ApiLab;
use crate::monitoring::{fetch, is_well_formed};

const RED: &str = "/networkInterfaces/red";

/// The first controller of a namespace has the metrics' port.
fn page(controller: &Controller, name: &str) -> String {
    fetch(&controller.namespace, &format!("127.0.0.1:7642/{name}"))
}

/// Readiness, metrics, status and a refused write all have the `words`, which name the store and the cause.
#[track_caller]
fn shows_fault(controller: &Controller, words: [&str; 2]) {
    let names = |text: &str| words.iter().all(|word| text.contains(word));
    eventually("it is not ready", || {
        let readiness = page(controller, "readyz");
        names(&readiness) && readiness.ends_with("503")
    });
    let metrics = page(controller, "metrics");
    let is_sample = |line: &str| line.starts_with("southd_controller_store_writable{") && names(line);
    assert!(
        metrics.lines().any(is_sample) && metrics.contains("\nsouthd_controller_store_up 0"),
        "{metrics}"
    );
    assert!(is_well_formed(&controller.namespace.lab, &metrics));
    let store = controller.status().0["store"].take();
    assert!(store["status"] == "Failure" && names(&store.to_string()), "{store}");
    assert!(names(&Outcome::of(&mut controller.command("status")).stdout()));
    let refusal = controller.api().put("/servers/refused", &json!({})).expect(500).to_string();
    assert!(names(&refusal) && refusal.contains("refused"), "{refusal}");
    controller.api().get("/servers/refused").expect(404);
    assert_eq!(page(controller, "healthz"), "ok\n200");
}

fn restart(controllers: &[Controller]) {
    controllers.iter().for_each(|controller| controller.stop(Signal::SIGKILL));
    controllers.iter().for_each(|controller| controller.start(&[]));
}

/// The VM `red` talks to a branch while it changes hosts and its gateway dies.
fn keeps_moving(source: Source, words: [&str; 2], harm: impl Fn(&HostLab), mend: impl Fn(&HostLab)) {
    let mut goal = GatewayLab::goal();
    goal.0.extend(Goal::of_hosts(&[&["192.0.2.11"], &["192.0.2.12"]]).0);
    goal.gateway("g2", 32).set("/gatewayPools/pool", "redundantGatewayCount", 1);
    let mut lab = GatewayLab::new(&goal, source);
    let branch = lab.router.add_branch("north");
    branch.configure_l3_peer("lan", 1, &["10.0.0.0/8"]);
    lab.change(|goal| goal.tenant("red", &[2, 3]).l3("red", "a", (0, 1), &["10.9.0.0/24"]));
    lab.allow_migration("red");
    let (controllers, first) = (&lab.controllers, lab.controller());
    let pings = || lab.vm("red").run(&format!("ping -c 1 -W 1 {}", BRANCH[0])).succeeded();
    let all_show = |server: &str, gateway: &str| {
        controllers.iter().all(|controller| {
            let connection = controller.get("/virtualGateways/red/networkConnections/a");
            controller.get(RED)["properties"]["server"]["resourceRef"] == server
                && connection["properties"]["gateway"]["resourceRef"] == gateway
        })
    };
    eventually("it pings", pings);
    assert!(all_show("/servers/h1", "/gateways/g1"));

    harm(&lab);
    shows_fault(first, words);
    let (etag, revision) = (first.get(RED)["etag"].take(), first.status().0["revision"].take());
    lab.host("h1").ip(&format!("link set red netns {}", lab.host("h2").name));
    lab.host("h2").ip("link set red up");
    eventually("the NIC has moved", || all_show("/servers/h2", "/gateways/g1") && pings());
    assert!(first.status().says(RED, &["not stored"]) && first.get(RED)["etag"] != etag);

    // The move is lost with the controllers, and is made again.
    restart(controllers);
    shows_fault(first, words);
    eventually("the NIC has moved again", || all_show("/servers/h2", "/gateways/g1") && pings());
    first.settle(&["h1", "h2", "g1", "g2"]);
    lab.gateway("g1").die(&lab.router);
    eventually("the spare has taken over", || all_show("/servers/h2", "/gateways/g2") && pings());
    let status = first.status().0;
    assert!(status["revision"] == revision && status["store"]["unstored"] == 2, "{}", status["store"]);

    mend(&lab);
    eventually("all is stored", || {
        let stores = controllers.iter().map(|controller| controller.status().0["store"].take());
        stores.into_iter().all(|store| store["status"] == "Success" && store["unstored"] == 0)
    });
    assert_eq!(page(first, "readyz"), "ok\n200");
    first.api().put("/servers/taken", &json!({})).expect(201);
    // With no host to learn from, only the store can have it.
    lab.host("h2").stop(Signal::SIGKILL);
    restart(controllers);
    assert!(all_show("/servers/h2", "/gateways/g2") && first.status().0["store"]["unstored"] == 0);
}

#[test]
fn with_a_full_disk_a_controller_says_so_starts_and_moves_nics_and_gateways() {
    let fill = |lab: &HostLab| {
        lab.controller().stop(Signal::SIGTERM);
        lab.controller().use_small_disk();
        lab.controller().start(&[]);
        lab.controller().fill_disk();
    };
    let words = ["store/store.redb", "No space left on device"];
    keeps_moving(Source::Controller, words, fill, |lab| lab.controller().free_disk());
}

#[test]
fn with_etcd_over_its_quota_a_fleet_says_so_starts_and_moves_nics_and_gateways() {
    let exceed = |lab: &HostLab| lab.etcd.as_ref().unwrap().exceed_quota();
    let lift = |lab: &HostLab| lab.etcd.as_ref().unwrap().lift_quota();
    keeps_moving(Source::Scattered, ["etcd at http://127.0.0.1:2370", "over its quota"], exceed, lift);
}

#[test]
fn a_nic_moves_between_the_hosts_of_two_controllers_while_etcd_is_out_of_reach() {
    let ApiLab { controllers, api, etcd, .. } = &ApiLab::new(true);
    let (etcd, mut goal) = (etcd.as_ref().unwrap(), HostLab::two_host_goal());
    api.apply(goal.set_nic("web", "server", json!(null))).expect(200);
    let connect = |number: usize, node: &str, has_port: bool| {
        let mut host = controllers[number].fake_agent(node, node);
        host.transaction();
        host.say(&json!({"type": "facts", "ports": {"web": has_port}})).unwrap();
        host
    };
    let is_on = |controller: &Controller, server: &str| {
        controller.get("/networkInterfaces/web")["properties"]["server"]["resourceRef"] == server
    };
    let _old = connect(0, "/servers/h1", false);
    eventually("it is placed", || is_on(&controllers[1], "/servers/h1"));
    etcd.kill(0);
    eventually("it is not ready", || page(&controllers[0], "readyz").contains("etcd does not answer"));
    let (_old, mut new) = (connect(0, "/servers/h1", false), connect(1, "/servers/h2", true));
    assert!(json!(new.transaction()).to_string().contains("/networkInterfaces/web"));
    eventually("both know", || controllers.iter().all(|it| is_on(it, "/servers/h2")));
    etcd.start(0);
    eventually("it is stored", || controllers.iter().all(|it| it.status().0["store"]["unstored"] == 0));
    restart(controllers);
    assert!(is_on(&controllers[0], "/servers/h2"));
}

#[test]
fn a_store_on_a_read_only_file_system_is_served() {
    let ApiLab { lab, controllers, api, .. } = &ApiLab::new(false);
    let remount = |option: &str| {
        Outcome::of(Command::new("mount").args(["-o", option]).arg(lab.path("store"))).stdout();
    };
    api.put("/servers/h1", &json!({})).expect(201);
    let controller = &controllers[0];
    controller.stop(Signal::SIGKILL);
    controller.use_small_disk();
    remount("remount,ro");
    controller.start(&[]);
    controller.api().get("/servers/h1").expect(200);
    shows_fault(controller, ["store/store.redb", "Read-only file system"]);
    remount("remount,rw");
    eventually("it is ready", || page(controller, "readyz") == "ok\n200");
    controller.api().put("/servers/h2", &json!({})).expect(201);
    restart(controllers);
    assert_eq!(controller.get("/servers")["value"].as_array().unwrap().len(), 2);
}

#[test]
fn a_store_of_0_bytes_gets_a_warning() {
    let ApiLab { lab, controllers, .. } = &ApiLab::new(false);
    restart(controllers);
    controllers[0].stop(Signal::SIGTERM);
    assert!(!controllers[0].log().contains("0 bytes"));
    fs::write(lab.path("store/store.redb"), "").unwrap();
    controllers[0].start(&[]);
    let log = controllers[0].log();
    assert!(
        log.lines().any(|line| line.contains("WARN") && line.contains("store.redb\" has 0 bytes")),
        "{log}"
    );
}
