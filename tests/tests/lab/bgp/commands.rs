//! Tests of the commands `southd bgp` and `southd drain`.

use nix::sys::signal::Signal;

use super::*;

#[test]
fn bgp_shows_peers_and_local_and_learned_routes() {
    let lab = BgpLab::new(json!({}));
    lab.bird(neighbor()).originate(&["198.51.100.0/24"]);
    lab.await_paths(&VIPS, 1);
    eventually("the route is learned", || lab.report()["peers"][0]["received"] == 1);

    let table = lab.southd("bgp", &[]);
    let rows: Vec<_> = table.lines().map(|line| line.split_whitespace().collect::<Vec<_>>()).collect();
    assert!(matches!(rows[1][..], ["192.0.2.1", "65000", "Established", _, "2", "1", "-"]), "{table}");
    for row in [
        &["198.51.100.0/24", "192.0.2.1", "192.0.2.1", "best", "65000"][..],
        &["203.0.113.10/32", "local", "-", "best"],
        &["2001:db8:f::10/128", "local", "-", "best"],
    ] {
        assert!(rows.iter().any(|found| found == row), "{table}");
    }

    let report = lab.report();
    let pick = |item: &Value, names: &[&str]| names.iter().map(|name| item[name].clone()).collect::<Value>();
    assert_eq!(
        pick(&report["peers"][0], &["address", "asn", "state", "announced", "gracefulRestart", "lastError"]),
        json!(["192.0.2.1", 65000, "Established", 2, true, null])
    );
    let routes = report["routes"].as_array().unwrap().iter();
    assert_eq!(
        routes.map(|route| pick(route, &["prefix", "peer", "asPath"])).collect::<Value>(),
        json!([
            ["198.51.100.0/24", "192.0.2.1", [65000]],
            ["203.0.113.10/32", null, []],
            ["2001:db8:f::10/128", null, []]
        ])
    );
}

#[test]
fn a_host_refuses_bgp_and_drain() {
    let lab = Lab::new();
    let host = Host::new(&lab, "h1", "h1");
    host.plug("uplink", &lab.router("router", &[]), &["192.0.2.11/24"]);
    host.follow_files(&lab.write("goal.json", Goal::of_hosts(&[&["192.0.2.11"]]).to_json()));
    host.settle();
    for command in ["bgp", "drain"] {
        let said = Outcome::of(&mut host.southd(command)).refusal();
        assert!(said.contains("/servers/h1 is a host, and only a MUX"), "{said}");
    }
}

#[test]
fn a_drain_withdraws_and_lasts_through_a_restart_until_it_is_undone() {
    let lab = BgpLab::new(json!({}));
    let bird = lab.bird(neighbor());
    lab.await_paths(&VIPS, 1);
    assert!(lab.southd("drain", &[]).contains("withdrawn"));
    lab.await_paths(&VIPS, 0);
    assert_eq!(bird.establishments(MUX[0]), 1);

    lab.mux.stop(Signal::SIGKILL);
    lab.mux.start();
    assert!(lab.mux.settle().says("m1", &["Warning", "drain --undo"]));
    assert!(lab.southd("bgp", &[]).starts_with("Drained"));
    let report = lab.report();
    assert!(report["isDrained"] == true && report["peers"][0]["announced"] == 0, "{report}");
    assert_eq!(VIPS.map(|vip| lab.router.paths_to(vip)), [0; 2]);

    lab.southd("drain", &["--undo"]);
    lab.await_paths(&VIPS, 1);
    lab.mux.stop(Signal::SIGKILL);
    lab.mux.start();
    assert!(lab.mux.settle().state("m1").starts_with("Success"));
}
