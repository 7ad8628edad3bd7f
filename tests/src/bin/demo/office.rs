//! The demo's step for gateways: the red tenant reaches its office through one.

use southd_lab::{
    BRANCH, BgpRouter, Controller, Daemon, Host, Namespace, Neighbor, SITE_ASN, TENANT_ASN, Vm, eventually,
    example,
};

use crate::commentary::{observed, shown, step};

pub fn show(router: &Namespace, controller: &Controller, host: &Host, red: &Vm, blue: &Vm) {
    step("Starting a gateway and an office with BIRD, and applying examples/gateway.json");
    print!("   {}", controller.apply(&example("gateway.json")).stdout());
    let office = router.add_branch("office");
    office.configure_l3_peer("lan", 1, &[]);
    office.serve_whoami("office", 80);
    let bird = BgpRouter::start(Daemon::Bird, &office, SITE_ASN, &[Neighbor::new("172.16.1.1", TENANT_ASN)]);
    bird.originate(&["10.9.0.0/24"]);
    let gateway = Host::gateway(&router.lab, "g1");
    gateway.plug("uplink", router, &["192.0.2.31/24"]);
    gateway.plug_outside("external", router);
    gateway.follow(controller);
    controller.settle(&["/virtualGateways/red"]);
    eventually("the routes have gone both ways", || {
        host.has_route("red", "10.9.0.0/24 BGP") && office.paths_to("10.1.0.0/16") == 1
    });
    shown(&mut gateway.southd("routes"));
    let (whoami, _) = red.whoami_tcp(&format!("{}:80", BRANCH[0]));
    observed(
        whoami.name == "office",
        "red-web to the office at 10.9.0.1",
        &format!("passes, and is seen as {}", whoami.client.ip()),
    );
    observed(
        blue.ping_error(BRANCH[0]).contains("Unreachable"),
        "blue-web to the same address",
        "denied: the office is red's",
    );
}
