//! Tests of metrics and health endpoints. A real Prometheus scrapes them, with the shipped alert rules and the
//! dashboard's queries.

use std::collections::BTreeSet;
use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::{Value, json};
use southd_lab::*;

/// The body, and then the status.
pub fn fetch(from: &Namespace, url: &str) -> String {
    from.run(&format!("curl --silent --noproxy * --max-time 30 --write-out %{{http_code}} {url}")).out
}

/// Whether promtool takes what `fetch` gave.
pub fn is_well_formed(lab: &Lab, metrics: &str) -> bool {
    let file = std::fs::File::open(lab.write("metrics.txt", metrics.strip_suffix("200").unwrap())).unwrap();
    Command::new("promtool").args(["check", "metrics"]).stdin(file).status().unwrap().success()
}

fn query(router: &Namespace, expression: &str) -> Vec<Value> {
    let mut curl = router.command("curl");
    curl.args(["--silent", "--noproxy", "*", "127.0.0.1:9090/api/v1/query", "--data-urlencode"]);
    let answer: Value =
        serde_json::from_str(&Outcome::of(curl.arg(format!("query={expression}"))).out).unwrap_or_default();
    assert!(answer["status"] != "error", "{expression}: {answer}");
    answer["data"]["result"].as_array().cloned().unwrap_or_default()
}

fn names_in(text: &str) -> BTreeSet<&str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.filter(|word| word.starts_with("southd_") || word.starts_with("process_")).collect()
}

#[test]
fn prometheus_answers_each_query_of_the_dashboard_and_fires_the_alerts() {
    let mut lab = FullLab::new(&FullLab::goal(), Attachment::Veth);
    let (router, rules) = (&lab.router, source("packaging/monitoring/alerts.yml"));
    let mut targets = vec!["127.0.0.1:7642".to_owned()];
    assert_eq!(fetch(lab.node("h2"), "127.0.0.1:7641/readyz"), "ok\n200");
    for (name, last) in [("h1", 11), ("m1", 21), ("g1", 31)] {
        let address = targets.push_mut(format!("192.0.2.{last}:7641"));
        lab.node(name).restart_with(&["--metrics", address, "--table-size=rules=64"]);
    }
    // Each alert fires at once.
    let alerts = std::fs::read_to_string(&rules).unwrap();
    let hasty: Vec<_> = alerts.lines().filter(|line| !line.trim().starts_with("for:")).collect();
    let settings = json!({
        "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
        "rule_files": [lab.write_file("alerts.yml", hasty.join("\n"))],
        "scrape_configs": [{"job_name": "southd", "static_configs": [{"targets": targets}]}],
    });
    let mut prometheus = router.command("prometheus");
    prometheus.arg("--config.file").arg(lab.write_file("prometheus.yml", settings.to_string()));
    prometheus
        .args(["--web.listen-address", "127.0.0.1:9090", "--storage.tsdb.path"])
        .arg(lab.path("series"));
    router.spawn(&mut prometheus, "prometheus.log");
    Outcome::of(Command::new("promtool").args(["check", "rules", "--lint-fatal"]).arg(&rules)).stdout();

    lab.await_paths(&VIP, 1);
    lab.connections();
    lab.drops("web1", "DropAclDefaultIn").connection(&lab.client, &at(VIP[0], CLOSED));
    let mut served = String::new();
    for target in &targets {
        assert_eq!(
            ["healthz", "readyz"].map(|page| fetch(router, &format!("{target}/{page}"))),
            ["ok\n200"; 2]
        );
        let text = fetch(router, &format!("{target}/metrics"));
        assert!(is_well_formed(&lab.lab, &text), "{text}");
        served += &text;
    }
    assert!(fetch(router, "127.0.0.1:7642/").ends_with("404"));
    let hits = lab.node("h1").status().counter("guard", "DefaultHitsIn");
    assert!(
        hits > 0
            && served.contains(
                "southd_acl_default_hits_total{acl=\"/accessControlLists/guard\",direction=\"in\"}"
            )
    );
    assert!(served.contains("resource=\"/networkInterfaces/web1\",direction=\"in\",reason=\"AclDefault\""));

    // An uplink that is down fails a node that is still alive.
    lab.node("h2").ip("link set uplink down");
    eventually("it is not ready", || {
        fetch(lab.node("h2"), "127.0.0.1:7641/readyz").ends_with("no carrier\n503")
    });
    assert_eq!(fetch(lab.node("h2"), "127.0.0.1:7641/healthz"), "ok\n200");

    let firing = || {
        BTreeSet::from_iter(query(router, "ALERTS").iter().map(|it| it["metric"]["alertname"].to_string()))
    };
    eventually("all are scraped", || query(router, "up == 1").len() == targets.len());
    assert!(
        firing().iter().all(|name| name.contains("NodeAway") || name.contains("NodeBehind")),
        "{:?}",
        firing()
    );
    lab.node("g1").stop(Signal::SIGTERM);
    lab.bird.stop(Signal::SIGTERM);
    for name in ["Down", "NodeAway", "BgpSessionDown", "ResourceFailed"] {
        eventually(&format!("Southd{name} fires"), || firing().contains(&format!("\"Southd{name}\"")));
    }
    lab.node("g1").start();

    // Red takes most of a small table, and is refused its next rule.
    let rules =
        |count| Vec::from_iter((0..count).map(|n| format!("r{n} {} Inbound Allow TCP * * 1", 100 + n)));
    lab.write(|goal| {
        goal.network_manager(json!({"defaultQuotas": {"rules": 45}})).acl("guard", "Deny", &rules(45))
    });
    lab.write(|goal| goal.acl("more", "Deny", &rules(1)).attach_acl("app", "more"));
    let router = &lab.router;
    for name in ["TableFilling", "ResourcesWithheld"] {
        let alert =
            format!(r#"ALERTS{{alertname="Southd{name}",table="rules",network="/virtualNetworks/red"}}"#);
        eventually(&format!("Southd{name} names red"), || !query(router, &alert).is_empty());
    }
    served += &fetch(router, &format!("{}/metrics", targets[1]));

    let dashboard = std::fs::read_to_string(source("packaging/monitoring/dashboard.json")).unwrap();
    let panels = serde_json::from_str::<Value>(&dashboard).unwrap()["panels"].take();
    for target in panels.as_array().unwrap().iter().flat_map(|panel| panel["targets"].as_array().unwrap()) {
        let expression =
            target["expr"].as_str().unwrap().replace("$instance", ".*").replace("$__rate_interval", "1m");
        eventually(&format!("{expression} has data"), || !query(router, &expression).is_empty());
    }

    served += &fetch(router, &format!("{}/metrics", targets[2]));
    let documented = std::fs::read_to_string(source("docs/operations/monitoring.md")).unwrap();
    let (served, documented) = (names_in(&served), names_in(&documented));
    assert!(names_in(&alerts).is_subset(&served) && names_in(&dashboard).is_subset(&served));
    // These need flow logs, a search for a back end, or an application gateway.
    let unmatched =
        documented.symmetric_difference(&served).filter(|name| !name.starts_with("southd_proxy_"));
    assert_eq!(
        Vec::from_iter(unmatched),
        [&"southd_lost_audit_records_total", &"southd_vip_recovered_flows_total"]
    );
}
