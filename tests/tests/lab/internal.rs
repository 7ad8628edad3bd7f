//! Tests of internal load balancers, whose VIPs are inside a virtual network and need no MUX.

use std::io::ErrorKind;

use serde_json::json;
use southd_lab::*;

const VIPS: [&str; 2] = ["10.1.1.100", "fd00:1::100"];

/// `web` on h1 and `db` on h2, in another subnet, are the back ends.
fn site(attachment: Attachment) -> HostLab {
    let mut goal = HostLab::two_host_goal();
    goal.internal_balancer("inner", "red", &VIPS).join("web", "inner").join("db", "inner");
    goal.forward("inner", 80, 8080, json!({})).forward("inner", 7, 7007, json!({})).forward(
        "inner",
        9,
        9009,
        json!({}),
    );
    let site = HostLab::new(&goal, attachment);
    for nic in ["web", "db"] {
        site.vm(nic).serve_whoami(nic, 8080);
        site.vm(nic).serve(7007);
    }
    site
}

#[test]
fn an_internal_vip_is_balanced_for_clients_on_any_host() {
    let mut site = site(Attachment::PlainTap);
    for (nic, vip) in ["app", "peer"].into_iter().flat_map(|nic| VIPS.map(|vip| (nic, vip))) {
        let client = site.vm(nic);
        assert_eq!(client.responders(&at(vip, 80), 40), ["db", "web"]);
        let (greeting, stream) = client.whoami_tcp(&at(vip, 80));
        assert!(greeting.client == stream.0.local_addr().unwrap() && stream.echoes(1 << 20));
        (0..6).for_each(|_| client.udp_echo(&at(vip, 7), 9000, TIMEOUT).unwrap());
        assert_eq!(
            client.udp_echo(&at(vip, 9), 10, TIMEOUT).unwrap_err().kind(),
            ErrorKind::ConnectionRefused
        );
        site.drops(nic, "DropNoServiceOut").connection(client, &at(vip, 8080));
    }
    assert_eq!(site.status_at("app").state("inner"), "Success");

    // The same client port goes to the VIP and then straight to the back end.
    let socket = site.vm("app").udp(&at(VIPS[0], 80));
    let chosen = Whoami::over(&socket, TIMEOUT).unwrap().name;
    socket.connect(if chosen == "web" { "10.1.1.4:8080" } else { "10.1.2.4:8080" }).unwrap();
    assert_eq!(Whoami::over(&socket, TIMEOUT).unwrap().name, chosen);

    let held: Vec<_> = (0..40).map(|_| site.vm("app").whoami_tcp(&at(VIPS[0], 80)).1).collect();
    site.vm("peer").serve_whoami("peer", 8080);
    site.change(|goal| goal.join("peer", "inner"));
    assert_eq!(site.vm("app").responders(&at(VIPS[0], 80), 60), ["db", "peer", "web"]);
    assert!(held.iter().all(|stream| stream.echoes(10)));
}

#[test]
fn a_back_end_reaches_a_vip_whose_only_back_end_is_itself() {
    for attachment in [Attachment::Veth, Attachment::PlainTap] {
        let mut site = site(attachment);
        site.change(|goal| goal.leave("db"));
        for vip in VIPS {
            let vm = site.vm("web");
            let (greeting, stream) = vm.whoami_tcp(&at(vip, 80));
            assert_eq!((greeting.name.as_str(), greeting.client.ip().to_string()), ("web", vip.into()));
            assert!(stream.echoes(1 << 20));
            vm.udp_echo(&at(vip, 7), 9000, TIMEOUT).unwrap();
            assert_eq!(
                vm.udp_echo(&at(vip, 9), 10, TIMEOUT).unwrap_err().kind(),
                ErrorKind::ConnectionRefused
            );
        }
    }
}

#[test]
fn a_floating_internal_vip_is_held_by_its_back_ends() {
    let mut site = site(Attachment::Veth);
    site.change(|goal| goal.forward("inner", 8080, 8080, json!({"enableFloatingIP": true})));
    ["web", "db"].into_iter().for_each(|nic| site.vm(nic).add_addresses("lo", &VIPS));
    for vip in VIPS {
        assert_eq!(site.vm("peer").responders(&at(vip, 8080), 40), ["db", "web"]);
        assert_eq!(site.vm("app").whoami_tcp(&at(vip, 8080)).0.server.to_string(), vip);
    }
}
