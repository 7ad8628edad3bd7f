//! Tests of internal load balancers, whose VIPs are inside a virtual network and need no MUX.

use std::io::ErrorKind;

use serde_json::json;
use southd_lab::*;

const VIPS: [&str; 2] = ["10.1.1.100", "fd00:1::100"];

/// `web` on h1 and `db` on h2, in another subnet, are the back ends.
fn start_lab(attachment: Attachment) -> HostLab {
    let mut goal = HostLab::two_host_goal();
    goal.internal_balancer("inner", "red", &VIPS).join("web", "inner").join("db", "inner");
    goal.forward("inner", 80, 8080, json!({})).forward("inner", 7, 7007, json!({})).forward(
        "inner",
        9,
        9009,
        json!({}),
    );
    let lab = HostLab::new(&goal, attachment);
    for nic in ["web", "db"] {
        lab.vm(nic).serve_whoami(nic, 8080);
        lab.vm(nic).serve(7007);
    }
    lab
}

#[test]
fn an_internal_vip_is_balanced_for_clients_on_any_host() {
    let mut lab = start_lab(Attachment::PlainTap);
    for (nic, vip) in ["app", "peer"].into_iter().flat_map(|nic| VIPS.map(|vip| (nic, vip))) {
        let client = lab.vm(nic);
        assert_eq!(client.responders(&at(vip, 80), 40), ["db", "web"]);
        let (whoami, stream) = client.whoami_tcp(&at(vip, 80));
        assert!(whoami.client == stream.0.local_addr().unwrap() && stream.echoes(1 << 20));
        (0..6).for_each(|_| client.udp_echo(&at(vip, 7), 9000, TIMEOUT).unwrap());
        assert_eq!(
            client.udp_echo(&at(vip, 9), 10, TIMEOUT).unwrap_err().kind(),
            ErrorKind::ConnectionRefused
        );
        lab.drops(nic, "DropNoServiceOut").connection(client, &at(vip, 8080));
    }
    assert_eq!(lab.status_at("app").state("inner"), "Success");

    // The same client port goes to the VIP and then straight to the back end.
    let socket = lab.vm("app").udp(&at(VIPS[0], 80));
    let chosen = Whoami::over(&socket, TIMEOUT).unwrap().name;
    socket.connect(if chosen == "web" { "10.1.1.4:8080" } else { "10.1.2.4:8080" }).unwrap();
    assert_eq!(Whoami::over(&socket, TIMEOUT).unwrap().name, chosen);

    let held: Vec<_> = (0..40).map(|_| lab.vm("app").whoami_tcp(&at(VIPS[0], 80)).1).collect();
    lab.vm("peer").serve_whoami("peer", 8080);
    lab.change(|goal| goal.join("peer", "inner"));
    assert_eq!(lab.vm("app").responders(&at(VIPS[0], 80), 60), ["db", "peer", "web"]);
    assert!(held.iter().all(|stream| stream.echoes(10)));
}

#[test]
fn a_back_end_reaches_a_vip_whose_only_back_end_is_itself() {
    for attachment in [Attachment::Veth, Attachment::PlainTap] {
        let mut lab = start_lab(attachment);
        lab.change(|goal| goal.leave("db"));
        for vip in VIPS {
            let vm = lab.vm("web");
            let (whoami, stream) = vm.whoami_tcp(&at(vip, 80));
            assert_eq!((whoami.name.as_str(), whoami.client.ip().to_string()), ("web", vip.into()));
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
    let mut lab = start_lab(Attachment::Veth);
    lab.change(|goal| goal.forward("inner", 8080, 8080, json!({"enableFloatingIP": true})));
    ["web", "db"].into_iter().for_each(|nic| lab.vm(nic).add_addresses("lo", &VIPS));
    for vip in VIPS {
        assert_eq!(lab.vm("peer").responders(&at(vip, 8080), 40), ["db", "web"]);
        assert_eq!(lab.vm("app").whoami_tcp(&at(vip, 8080)).0.server.to_string(), vip);
    }
}
