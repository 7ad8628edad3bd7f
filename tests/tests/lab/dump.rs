//! Tests that a real Network Controller's resources, applied unchanged, carry traffic.

use southd_lab::*;

#[test]
fn a_real_controllers_dump_applied_unchanged_carries_its_tenants_traffic() {
    let Some(dump) = samples("lab-dump") else { return };
    let lab = Lab::new();
    let router = lab.router("router", &["10.172.10.1/24"]);
    let controller = Controller::new(&router, "10.172.10.1");
    assert!(controller.apply(&dump).stdout().contains("36 created"));
    let tenants = [
        (
            "tenantvm1",
            "19744aa5-4752-497f-aa52-d5b25e16ec08",
            "10.172.10.101/24",
            "001122334455",
            "192.168.33.4/24",
        ),
        (
            "tenantvm2",
            "0b16c44e-9968-46dc-82c5-7ddb5b8819d3",
            "10.172.10.102/24",
            "001122334456",
            "192.168.33.5/24",
        ),
    ];
    let [vm1, vm2] = tenants.map(|(nic, server, provider_address, mac, address)| {
        let host = Host::new(&lab, &server[..4], server);
        host.plug("uplink", &router, &[provider_address]);
        host.route_by(&["10.172.10.1"]);
        host.follow(&controller);
        host.settle();
        let vm = Vm::new(&lab, nic, mac, &[address.parse().unwrap()]);
        let instance = controller.get(&format!("/networkInterfaces/{nic}"))["instanceId"].take();
        vm.plug_into(&host, Attachment::PlainTap, |port| host.attach(instance.as_str().unwrap(), port));
        vm
    });
    controller.settle(&["tenantvm1", "tenantvm2"]);

    vm1.run("ping -c 25 -i 0.01 -W 30 192.168.33.5").stdout();
    // What each guest's own kernel counted: the pings, and its ARP.
    for (nic, vm) in [("tenantvm1", &vm1), ("tenantvm2", &vm2)] {
        eventually("the counters match", || {
            let shown = Status::of_resource(controller.get(&format!("/networkInterfaces/{nic}")));
            let [sent, received] = vm.packets();
            let counted = ["TotalPacketsOut", "TotalPacketsIn", "DropPacketsOut", "DropPacketsIn"]
                .map(|name| shown.counter(nic, name));
            shown.state(nic) == "Success" && sent > 25 && counted == [sent, received, 0, 0]
        });
    }
    let client = router.add_client();
    let muxes = [("Mux01", "10.172.10.10"), ("Mux02", "10.172.10.11")];
    let bird = BgpRouter::start(
        Daemon::Bird,
        &router,
        65002,
        &muxes.map(|(_, address)| Neighbor::new(address, 65001)),
    );
    for (name, address) in muxes {
        let mux = Host::mux(&lab, name, &format!("sdnexp{name}.Corp.contoso.com"));
        mux.plug_for_xdp(&router, &[&format!("{address}/24")]);
        mux.follow(&controller);
        mux.settle();
        assert!(bird.is_established(address));
    }
    controller.settle(&["MyPIP", "PublicIp3", "LB1", "ILB_192_168_33_101"]);
    let (public, outbound) = ("40.40.40.5", "40.40.40.4");
    eventually("both have two paths", || [public, outbound].iter().all(|vip| router.paths_to(vip) == 2));
    for (name, end) in [("tenantvm1", &*vm1), ("tenantvm2", &*vm2), ("client", &client)] {
        end.serve_whoami(name, 80);
    }
    let seen = |from: &Namespace, address: &str| {
        let (whoami, stream) = from.whoami_tcp(address);
        assert!(stream.echoes(100_000));
        format!("{} {}", whoami.name, whoami.client.ip())
    };
    assert_eq!(seen(&client, "40.40.40.5:80"), "tenantvm1 198.51.100.2");
    assert_eq!(seen(&vm1, "198.51.100.2:80"), format!("client {public}"));
    assert_eq!(seen(&vm2, "198.51.100.2:80"), format!("client {outbound}"));
    assert_eq!(seen(&vm1, "192.168.33.101:8080"), "tenantvm2 192.168.33.4");
    assert!(vm2.reaches(CLIENT[0]));

    let state = controller.get("/publicIPAddresses/PublicIp3")["properties"]["configurationState"].take();
    let (vip, dip) = (&state["vipEndpointStates"][0], &state["vipEndpointStates"][0]["dipEndpointStates"][0]);
    assert_eq!(
        [&vip["vipEndpoint"], &dip["adapterId"], &dip["status"]],
        ["All:40.40.40.4:0", "001122334456", "Success"]
    );
    let status = controller.status();
    // The lab has all of the network's nodes but its gateway.
    assert_eq!(
        status.state("/virtualNetworks/vnet1"),
        "Warning VirtualServerUnreachable /gateways/sdnexpGW02.Corp.contoso.com has not connected since this controller started"
    );
    assert_eq!(status.0.to_string().matches("\"Failure\"").count(), 0);
    assert!(controller.apply(&dump).stdout().contains("36 unchanged"));
}
