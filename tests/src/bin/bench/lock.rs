//! Measures how long each kind of REST call keeps others waiting for the controller's lock.

use std::process::Command;
use std::time::{Duration, Instant};

use serde_json::json;
use southd_lab::{Controller, Goal, Lab, Outcome};

const ROUNDS: usize = 3;
const RULE: &str = "/networking/v1/loadBalancers/big/loadBalancingRules/1000";

/// A load balancer with 250 rules and 1,000 back ends, 9,000 other NICs whose MACs are allocated, and an ACL of 4,000 rules.
fn goal() -> Goal {
    let mut goal = Goal::large_balancer(250, 1000);
    let rules: Vec<_> =
        (0..4000).map(|it| format!("{it} {} Inbound Allow TCP * * {}", 101 + it, 1 + it)).collect();
    goal.acl("big", "Deny", &rules).network("blue", 6000, &["10.2.0.0/16"]);
    for number in 0..9000 {
        let address = format!("10.2.{}.{}", 1 + number / 250, 1 + number % 250);
        let nic = format!("other-{number}");
        goal.nic(&nic, "h1", "blue", &[&address]).set_nic(&nic, "privateMacAddress", json!(null));
    }
    goal
}

/// How long `call` takes, and the longest that a trivial read takes meanwhile.
fn hold_up(controller: &Controller, call: impl FnOnce() + Send) -> [Duration; 2] {
    let (api, mut longest) = (controller.api(), Duration::ZERO);
    api.get("/discovery");
    std::thread::scope(|scope| {
        let caller = scope.spawn(|| {
            let started = Instant::now();
            call();
            started.elapsed()
        });
        while !caller.is_finished() {
            let started = Instant::now();
            api.get("/discovery").expect(200);
            longest = longest.max(started.elapsed());
            std::thread::sleep(Duration::from_millis(1));
        }
        [caller.join().expect("an answer"), longest]
    })
}

pub fn run() {
    let (lab, goal) = (Lab::new(), goal());
    let controller = Controller::new(&lab.namespace("controller"), "127.0.0.1");
    let (whole, mut acl) = (goal.to_json(), goal.0["/accessControlLists/big"].clone());
    controller.apply(&lab.write("goal.json", &whole)).stdout();
    acl["properties"]["inboundDefaultAction"] = json!("Perhaps");
    let (acl, backup) = (acl.to_string(), json!({"properties": {"backupPath": "a"}}).to_string());
    let bulky = json!({"properties": {"senderIpAddress": vec![0; 500_000]}}).to_string();
    let calls = [
        ("GET the discovery document, the baseline", "GET", "/networking/discovery", "", 200),
        ("GET one rule", "GET", RULE, "", 200),
        ("GET the probes", "GET", "/networking/v1/loadBalancers/big/probes", "", 200),
        ("GET a child that is absent", "GET", "/networking/v1/loadBalancers/big/probes/none", "", 404),
        ("GET one rule of the ACL", "GET", "/networking/v1/accessControlLists/big/aclRules/7", "", 200),
        ("GET a subnet of 9,000 NICs", "GET", "/networking/v1/virtualNetworks/blue/subnets/0", "", 200),
        ("GET the statistics", "GET", "/networking/v1/monitoring/networkControllerStatistics", "", 200),
        ("GET the status", "GET", "/southd/v1/status", "", 200),
        ("GET the metrics", "GET", "", "", 200),
        ("PATCH one rule", "PATCH", RULE, r#"{"tags": {"round": "ROUND"}}"#, 200),
        ("PUT an invalid ACL", "PUT", "/networking/v1/accessControlLists/big", &acl, 400),
        (
            "DELETE a subnet that is in use",
            "DELETE",
            "/networking/v1/virtualNetworks/blue/subnets/0",
            "",
            409,
        ),
        ("PUT a bulky, invalid check", "PUT", "/networking/v1/diagnostics/connectivityCheck", &bulky, 400),
        ("apply the goal again", "POST", "/southd/v1/apply", &whole, 200),
        ("PUT a backup", "PUT", "/networking/v1/networkControllerBackup/ROUND", &backup, 201),
    ];
    println!(
        "{:<44} {:>10} {:>16} {:>9} {:>10}",
        "median of 3", "takes, ms", "others wait, ms", "ratio", "peak, MiB"
    );
    for (name, method, path, body, status) in calls {
        let rounds = (0..ROUNDS).map(|round| {
            let [path, body] = [path, body].map(|text| text.replace("ROUND", &round.to_string()));
            let body = format!("@{}", lab.write("body.json", body).display());
            Outcome::of(Command::new("rm").arg("-rf").arg(lab.path("backups"))).stdout();
            hold_up(&controller, || match path.as_str() {
                "" => drop(
                    controller
                        .namespace
                        .run("curl -s --noproxy * -o /dev/null 127.0.0.1:7642/metrics")
                        .stdout(),
                ),
                path => {
                    let arguments =
                        ["-X", method, "--data-binary", &body, "-o", "/dev/null", "--max-time", "300"];
                    assert_eq!(controller.curl("operator", path, &arguments).0, status, "{name}");
                }
            })
        });
        let rounds: Vec<_> = rounds.collect();
        let [took, waited] = [0, 1].map(|figure| {
            let mut all: Vec<_> = rounds.iter().map(|round| round[figure]).collect();
            all.sort();
            all[ROUNDS / 2].as_secs_f64() * 1000.0
        });
        let peak = controller.with_process(|it| it.kibibytes("VmHWM")) / 1024;
        println!("{name:<44} {took:>10.0} {waited:>16.0} {:>9.2} {peak:>10}", waited / took);
    }
}
