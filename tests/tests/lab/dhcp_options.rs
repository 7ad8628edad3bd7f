//! Tests of a subnet's router address, DHCP options, SLAAC, a tenant's own DHCP server, and network boot.

use std::io::Read;

use nix::sys::signal::Signal;
use serde_json::json;
use southd_lab::*;

use crate::dhcp::{Client, has};

const RED: &str = "/virtualNetworks/red";

fn dnsmasq(vm: &Vm, flags: &str) -> Process {
    let (mut command, log) = (vm.command("dnsmasq"), format!("dnsmasq-{}.log", vm.port));
    let _ = std::fs::remove_file(vm.lab.path(&log));
    command.args("--no-daemon --conf-file=/dev/null --port=0 --no-ping --leasefile-ro".split(' '));
    let process = vm.spawn(command.args(flags.split(' ')), &log);
    eventually("dnsmasq runs", || {
        std::fs::read_to_string(vm.lab.path(&log)).is_ok_and(|it| it.contains("started"))
    });
    process
}

#[test]
fn a_guest_gets_the_options_of_its_nic_its_subnet_and_its_network() {
    let mut goal = HostLab::two_host_goal();
    let of_network = json!({
        "domainName": "corp.example", "ntpServers": ["10.9.0.9"], "dnsServers": ["10.9.0.1"], "bootFile": "bios.0",
        "options": [{"code": 224, "value": "a \"b\"\n"}, {"code": 225, "value": "ff:ff", "valueType": "Hex"}]});
    let of_subnets = json!({
        "ntpServers": ["10.1.2.4", "fd00:2::4"], "bootServer": "10.1.2.4", "uefiBootFile": "uefi.efi",
        "routes": [{"destination": "172.16.0.0/12", "nextHop": "10.1.1.6"}, {"destination": "fd77::/16"}]});
    let of_nic = json!({"hostName": "web", "ipxeBootFile": "http://10.1.2.4/boot.ipxe", "options": [
        {"code": 225, "value": "10.0.0.1, 10.0.0.2", "valueType": "Addresses"}, {"code": 26, "value": "0514", "valueType": "Hex"},
        {"code": 41, "value": "UTC0", "ipVersion": "IPv6"}]});
    goal.set(RED, "dhcpOptions", of_network).set_subnets("red", &[0, 2], "dhcpOptions", of_subnets);
    goal.set_nic("web", "dhcpOptions", of_nic).set_subnets(
        "red",
        &[0],
        "defaultGateways",
        json!(["10.1.1.254"]),
    );
    goal.set_subnets("red", &[2], "defaultGateways", json!(["fd00:1::fe"]));
    goal.nic("first", "h2", "red", &["10.1.1.1"]);
    let lab = HostLab::new(&goal, Attachment::Veth);
    let (web, lease) = (lab.vm("web"), |program| Client::start(lab.vm("web"), program).lease());

    let expected = [
        ("router", "10.1.1.254"),
        ("hostname", "web"),
        ("domain", "corp.example"),
        ("dns", "10.9.0.1"),
        ("ntpsrv", "10.1.2.4"),
        ("staticroutes", "172.16.0.0/12 10.1.1.6 0.0.0.0/0 10.1.1.254"),
        ("siaddr", "10.1.2.4"),
        ("boot_file", "bios.0"),
        ("opt224", "6120226222"),
        ("opt225", "0a0000010a000002"),
        ("mtu", "1300"),
    ];
    has(&lease("udhcpc"), &expected);
    has(&lease("udhcpc -x 0x5d:0007"), &[("bootfile", "uefi.efi")]);
    has(&lease("udhcpc -x 0x5d:0007 -x 0x4d:69505845"), &[("bootfile", "http://10.1.2.4/boot.ipxe")]);
    has(
        &lease("dhclient -4"),
        &[("host_name", "web"), ("ntp_servers", "10.1.2.4"), ("domain_name", "corp.example")],
    );
    let expected = [
        ("dhcp6_sntp_servers", "fd00:2::4"),
        ("dhcp6_new_posix_timezone", "UTC0"),
        ("dhcp6_domain_search", "corp.example."),
    ];
    has(&lease("dhclient -6"), &expected);
    assert!(web.run("rdisc6 -1 -r 30 eth0").stdout().contains("fd77::/16"));

    // The router is at its own address, and the first is a NIC's like any other.
    web.route_by(&["10.1.1.254"]);
    web.ip("-6 route replace default via fd00:1::fe");
    lab.vm("first").serve(7);
    assert!(["10.1.1.254", "fd00:1::fe", "10.1.2.4", "fd00:2::4"].iter().all(|address| web.reaches(address)));
    assert!(web.connect("10.1.1.1:7").echoes(10));
}

#[test]
fn a_guest_makes_its_allocated_address_by_slaac() {
    let mut lab = HostLab::following(&HostLab::two_host_goal(), Attachment::Veth, Source::Controller);
    let advertised =
        |vm: &Vm| vm.run("rdisc6 -1 -r 30 eth0").stdout().split_whitespace().collect::<Vec<_>>().join(" ");
    lab.vm("web").ip("-6 address flush dev eth0 scope global");
    lab.vm("web").ip("-6 route flush default");
    lab.vm("web").sysctl("net/ipv6/conf/eth0/accept_ra", "1");
    lab.change(|goal| {
        goal.set_subnets("red", &[2], "ipv6AddressMode", json!("Slaac")).set(RED, "dhcpOptions/dnsServers", ["fd00:9::1"]);
        let again = json!({"resourceId": "slaac", "properties": {"subnet": goal::link("/virtualNetworks/red/subnets/2")}});
        goal.set_nic("web", "ipConfigurations/1", again)
    });
    let nic = lab.controller().get("/networkInterfaces/web");
    let address =
        nic["properties"]["ipConfigurations"][1]["properties"]["privateIPAddress"].as_str().unwrap();
    eventually("it has the address", || lab.vm("web").ip("-6 address show -tentative").contains(address));
    assert!(lab.vm("db").reaches(address));
    let said = advertised(lab.vm("web"));
    assert!(said.contains("Stateful address conf. : No Stateful other conf. : No"), "{said}");
    // SLAAC would not give a NIC its static address, so that one still uses DHCPv6.
    let said = advertised(lab.vm("app"));
    assert!(
        said.contains("Stateful address conf. : Yes") && said.contains("Autonomous address conf.: No"),
        "{said}"
    );

    lab.change(|goal| goal.set_subnets("red", &[2], "ipv6AddressMode", json!("Stateless")));
    assert!(advertised(lab.vm("web")).contains("Stateful address conf. : No Stateful other conf. : Yes"));
    has(&Client::start(lab.vm("web"), "dhclient -6 -S").lease(), &[("dhcp6_name_servers", "fd00:9::1")]);
}

#[test]
fn a_tenants_own_server_answers_through_the_relay_or_on_the_segment() {
    let mut goal = HostLab::two_host_goal();
    goal.set(RED, "dhcpOptions/relayServers", ["10.1.2.4", "fd00:2::4"]);
    goal.acl("closed", "Deny", &[""; 0]).attach_acl("web", "closed");
    let mut lab = HostLab::new(&goal, Attachment::Veth);
    let mac = lab.vm("web").mac("eth0").map(|byte| format!("{byte:02x}")).join(":");
    let flags = |name| {
        let ranges = "--dhcp-range=10.1.1.0,static,255.255.255.0 --dhcp-range=fd00:1::,static,64";
        format!(
            "{ranges} --dhcp-host={mac},10.1.1.4,[fd00:1::4] --domain={name} --dhcp-option=option6:domain-search,{name}"
        )
    };
    let is_served_by = |lab: &HostLab, name: &str| {
        lab.vm("web").ip("-4 address flush dev eth0");
        let lease = Client::start(lab.vm("web"), "dhclient -4").lease();
        has(&lease, &[("ip_address", "10.1.1.4"), ("domain_name", name)]);
        let lease6 = Client::start(lab.vm("web"), "dhclient -6").lease();
        has(&lease6, &[("ip6_address", "fd00:1::4"), ("dhcp6_domain_search", &format!("{name}."))]);
        ["4", "6"]
            .iter()
            .for_each(|it| std::fs::remove_file(lab.path(format!("web-dhclient-{it}.leases"))).unwrap());
        lease
    };

    // The server is on another host and in another subnet, and itself gets its address from its host.
    has(&Client::start(lab.vm("db"), "udhcpc").lease(), &[("ip", "10.1.2.4"), ("serverid", "10.1.2.1")]);
    let _relayed = dnsmasq(lab.vm("db"), &flags("relayed.example"));
    has(&is_served_by(&lab, "relayed.example"), &[("routers", "10.1.1.1")]);

    lab.change(|goal| {
        goal.set_subnets("red", &[0, 2], "dhcpOptions", json!({"enabled": false}));
        goal.port_settings("peer", json!({"dhcpGuard": "Disabled"}))
    });
    let _bridged = dnsmasq(lab.vm("peer"), &flags("bridged.example"));
    has(&is_served_by(&lab, "bridged.example"), &[("dhcp_server_identifier", "10.1.1.6")]);

    // No other guest may answer.
    lab.change(|goal| goal.port_settings("peer", json!({})));
    let client = lab.drops("peer", "DropDhcpGuardOut").during(|| Client::start(lab.vm("web"), "udhcpc"));
    assert!(!client.said().contains("select"), "{}", client.said());
}

#[test]
fn a_qemu_guest_boots_from_the_network_in_each_family() {
    /// Real-mode code that writes `B` to QEMU's debug console, and halts.
    const BOOT_PROGRAM: [u8; 7] = [0xb0, b'B', 0xe6, 0xe9, 0xf4, 0xeb, 0xfd];
    let mut lab = HostLab::two_hosts();
    std::fs::create_dir(lab.path("tftp")).unwrap();
    lab.write_file("tftp/hello.0", BOOT_PROGRAM);
    let _server = dnsmasq(lab.vm("db"), &format!("--enable-tftp --tftp-root={}", lab.path("tftp").display()));
    // iPXE waits for a router advertisement, so the guest that boots by IPv4 has IPv6 too.
    let guests = [("four", &["10.1.1.40", "fd00:1::41"][..], "10.1.2.4"), ("six", &["fd00:1::40"], "fd00:2::4")].map(|(nic, addresses, server)| {
        lab.write(|goal| {
            goal.nic(nic, "h1", "red", addresses);
            goal.set_nic(nic, "dhcpOptions", json!({"bootServer": server, "bootFile": "hello.0"}))
        });
        let (host, console) = (lab.host("h1"), lab.path(format!("{nic}.console")));
        host.ip(&format!("tuntap add dev {nic} mode tap"));
        host.attach(nic, nic);
        host.ip(&format!("link set dev {nic} up"));
        host.settle();
        let mac = u64::from_str_radix(lab.goal.guest(nic).0, 16).unwrap().to_be_bytes().map(|it| format!("{it:02x}"));
        let flags = format!(
            "-accel tcg -m 64 -nodefaults -nographic -serial stdio -boot n -debugcon file:{} -netdev tap,id=n,ifname={nic},script=no,downscript=no -device virtio-net-pci,netdev=n,mac={}",
            console.display(),
            mac[2..].join(":")
        );
        (host.spawn(host.command("qemu-system-x86_64").args(flags.split(' ')), &format!("{nic}.log")), console)
    });
    for (_, console) in &guests {
        eventually("it has run the boot program", || std::fs::read(console).is_ok_and(|said| said == b"B"));
    }
}

#[test]
fn a_thousand_guests_that_boot_at_once_are_answered_at_the_first_try() {
    const GUESTS: usize = 1000;
    let mut goal = Goal::of_hosts(&[&["192.0.2.11"]]);
    goal.network("red", 5000, &["10.1.0.0/21"]);
    let mut lab = HostLab::new(&goal, Attachment::Veth);
    let (guests, mut commands, mut up) = (lab.lab.namespace("guests"), String::new(), String::new());
    guests.sysctl("net/ipv6/conf/default/disable_ipv6", "1");
    lab.host("h1").sysctl("net/ipv6/conf/default/disable_ipv6", "1");
    lab.write(|goal| {
        for index in 0..GUESTS {
            goal.nic(
                &format!("g{index}"),
                "h1",
                "red",
                &[&format!("10.1.{}.{}", 1 + index / 250, index % 250)],
            );
            let (mac, port) = (goal.guest(&format!("g{index}")).0.as_bytes().chunks(2), format!("p{index}"));
            let mac = Vec::from_iter(mac.map(String::from_utf8_lossy)).join(":");
            commands += &format!(
                "link add {port} up type veth peer name g{index} address {mac} netns {}\n",
                guests.name
            );
            commands += &format!("link set {port} alias southd:g{index}\n");
            up += &format!("link set g{index} up\n");
        }
        goal
    });
    lab.host("h1").with_agent(|agent| agent.signal(Signal::SIGSTOP));
    lab.host("h1").ip(&format!("-batch {}", lab.write_file("ports", commands).display()));
    guests.ip(&format!("-batch {}", lab.write_file("up", up).display()));
    lab.host("h1").with_agent(|agent| agent.signal(Signal::SIGCONT));
    eventually("all ports are open", || {
        lab.host("h1").settle().state(&format!("g{}", GUESTS - 1)) == "Success"
    });

    // The agent is held up, so all requests must fit its queue.
    lab.host("h1").with_agent(|agent| agent.signal(Signal::SIGSTOP));
    let ask = |index| {
        let (nic, socket) = (format!("g{index}"), guests.packet_socket(&format!("g{index}"), 0x0800));
        let mac =
            *u64::from_str_radix(lab.goal.guest(&nic).0, 16).unwrap().to_be_bytes().last_chunk().unwrap();
        let discover =
            [&[1, 1, 6][..], &[0; 25], &mac, &[0; 202], &[99, 130, 83, 99, 53, 1, 1, 255], &[0; 56]].concat();
        let mut frame = Vec::new();
        let packet =
            etherparse::PacketBuilder::ethernet2(mac, [0xff; 6]).ipv4([0; 4], [0xff; 4], 1).udp(68, 67);
        packet.write(&mut frame, &discover).unwrap();
        socket.send(&frame).unwrap();
        socket
    };
    let sockets = Vec::from_iter((0..GUESTS).map(ask));
    lab.host("h1").with_agent(|agent| agent.signal(Signal::SIGCONT));
    for (index, mut socket) in sockets.iter().enumerate() {
        let mut offer = [0; 1500];
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        assert!(socket.read(&mut offer).unwrap() > 300);
        assert_eq!(offer[58..62], [10, 1, 1 + (index / 250) as u8, (index % 250) as u8]);
    }
    // Closing a packet socket waits for the kernel, so they are closed side by side.
    std::thread::scope(|scope| sockets.into_iter().for_each(|socket| drop(scope.spawn(|| drop(socket)))));
}
