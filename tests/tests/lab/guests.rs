//! Tests of what an ordinary guest expects of its neighbours and of its router.

use std::io::ErrorKind;

use serde_json::json;
use southd_lab::*;

#[test]
fn neighbours_are_told_when_an_address_goes_to_another_nic() {
    const ADDRESSES: [&str; 2] = ["10.1.1.6", "fd00:1::6"];
    let mut lab = HostLab::following(&HostLab::two_host_goal(), Attachment::Veth, Source::Controller);
    assert!(ADDRESSES.iter().all(|address| lab.vm("web").reaches(address)));
    lab.remove(&["/networkInterfaces/peer"], |goal| goal);
    lab.settle();
    lab.change(|goal| {
        goal.nic("heir", "h2", "red", &ADDRESSES).set_nic("heir", "privateMacAddress", "02AA00000001")
    });
    // The neighbour has sent nothing since, so only an announcement can have changed its cache.
    eventually("the neighbour has the new MAC", || {
        lab.vm("web").ip("neighbour").matches("02:aa:00:00:00:01").count() == 2
    });
    let heir = Vm::new(&lab.lab, "heir", "02AA00000001", &lab.goal.guest("heir").1);
    heir.plug_into(lab.host("h2"), Attachment::Veth, |port| lab.host("h2").attach("heir", port));
    assert!(ADDRESSES.iter().all(|address| lab.vm("web").reaches(address)));
}

#[test]
fn the_router_contests_no_floating_vip_and_answers_as_linux_would() {
    const VIPS: [&str; 2] = ["10.1.1.100", "fd00:1::100"];
    let mut goal = HostLab::two_host_goal();
    goal.internal_balancer("inner", "red", &VIPS).join("web", "inner");
    goal.forward("inner", 80, 80, json!({"enableFloatingIP": true}));
    let lab = HostLab::new(&goal, Attachment::Veth);
    let web = lab.vm("web");
    web.sysctl("net/ipv6/conf/eth0/accept_dad", "1");
    // Another NIC's address is still defended.
    for (address, is_refused) in [("fd00:1::5", true), (VIPS[1], false)] {
        web.ip(&format!("address add {address}/64 dev eth0"));
        let shown = || web.ip(&format!("address show dev eth0 to {address}"));
        eventually("detection has ended", || !shown().contains("tentative") || shown().contains("dadfailed"));
        assert_eq!(shown().contains("dadfailed"), is_refused, "{}", shown());
    }
    let answers = web.capture("eth0", "-Q in arp");
    for target in [VIPS[0], "10.1.1.5"] {
        let (own, none) = ((web.mac("eth0"), [0; 4].into()), [0; 6]);
        let probe = packets::arp(false, [0xff; 6], own, (none, target.parse().unwrap()));
        web.packet_socket("eth0", 0).send(&probe).unwrap();
    }
    answers.sees(&["10.1.1.5 is-at"]);
    assert_eq!(answers.count(&["10.1.1.100 is-at"]), 0);

    let app = lab.vm("app");
    for router in ["10.1.1.1", "fd00:1::1", "10.1.2.1"] {
        assert_eq!(
            app.udp_echo(&at(router, 33434), 10, TIMEOUT).unwrap_err().kind(),
            ErrorKind::ConnectionRefused
        );
        assert_eq!(
            app.try_connect(&at(router, 22), TIMEOUT).err().unwrap().kind(),
            ErrorKind::ConnectionRefused
        );
    }
    // IP options pass, within a subnet, across subnets and to the router.
    for options in ["-R 10.1.1.6", "-R 10.1.2.4", "-T tsonly 10.1.2.4", "-R 10.1.1.1"] {
        assert!(app.reaches(options), "{options}");
    }
}
