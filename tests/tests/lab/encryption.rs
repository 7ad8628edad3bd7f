//! Tests of encrypted subnets: their traffic crosses the underlay in IPsec, or not at all.

use std::collections::BTreeSet;
use std::net::UdpSocket;
use std::time::Duration;

use nix::sys::signal::Signal;
use serde_json::json;
use sha1::{Digest, Sha1};
use southd_lab::goal::link;
use southd_lab::*;

use crate::balancing::VIPS;
use crate::diagnosis::{ask, assert_tells};

const MARKER: &[u8] = b"for the tenant's eyes only";

struct Certificate {
    pem: String,
    key: String,
    thumbprint: String,
}

impl Certificate {
    /// All have one subject.
    fn new() -> Self {
        let made = rcgen::generate_simple_self_signed(["red.test".to_owned()]).unwrap();
        let thumbprint = Sha1::digest(made.cert.der()).iter().map(|byte| format!("{byte:02X}")).collect();
        Self { pem: made.cert.pem(), key: made.signing_key.serialize_pem(), thumbprint }
    }
}

fn install(strongswan: &Strongswan, certificates: &[&Certificate]) {
    certificates.iter().for_each(|it| strongswan.place(&it.thumbprint, &it.pem, &it.key));
    strongswan.load_credentials();
}

fn charon(host: &Host, certificates: &[&Certificate]) -> Strongswan {
    let strongswan = Strongswan::new(host);
    install(&strongswan, certificates);
    strongswan
}

/// Encrypts a network's first subnet.
fn encrypt<'a>(goal: &'a mut Goal, network: &str, certificate: &Certificate) -> &'a mut Goal {
    let credential = format!("/credentials/{network}");
    goal.put(&credential, json!({"type": "X509Certificate", "value": certificate.thumbprint}))
        .set(&format!("/virtualNetworks/{network}"), "encryptionCredential", link(&credential))
        .set_subnets(network, &[0], "encryptionEnabled", json!(true))
}

#[track_caller]
fn says(host: &Host, name: &str, words: &[&str]) {
    eventually(&format!("{name} says {words:?}"), || host.status().says(name, words));
}

/// Whether an echo server returns the marker.
fn echoes_marker(vm: &Namespace, address: &str, timeout: Duration) -> bool {
    let socket = vm.udp(address);
    socket.set_read_timeout(Some(timeout)).unwrap();
    socket.send(MARKER).is_ok() && receive(&socket, &mut [0; 64]).is_ok()
}

/// Counts what a node drops of a NIC or a virtual gateway because it cannot encrypt it.
///
/// southd drops such a packet if the kernel has no xfrm interfaces, and otherwise the xfrm interface does.
fn unencrypted_drops<'a>(node: &'a Host, sender: &'a str) -> DropCounter<'a> {
    DropCounter::new("the count of what cannot be encrypted", move || {
        let link = node.run("ip -json -stats link show southd-ipsec").out;
        let link: serde_json::Value = serde_json::from_str(&link).unwrap_or_default();
        let status = node.status();
        [sender, &node.node()].iter().map(|name| status.counter(name, "DropNotEncryptedOut")).sum::<u64>()
            + link[0]["stats64"]["tx"]["errors"].as_u64().unwrap_or(0)
    })
}

/// Asserts that a node drops the marker because it cannot encrypt it.
#[track_caller]
fn assert_withheld(node: &Host, sender: &str, from: &Namespace, address: &str) {
    unencrypted_drops(node, sender).attempt(from, |from| from.attempt_datagram(address, MARKER));
}

/// Sends the marker to a VM in plain VXLAN, from another machine's own stack.
fn forge(from: &Namespace, host: &str, vni: u32, to: [u8; 6], destination: &str) {
    let udp = [&[0, 9, 0, 7, 0, 8 + MARKER.len() as u8, 0, 0], MARKER].concat();
    let frame =
        Frame { to, from: [2; 6], source: "10.1.1.6", destination, protocol: 17, ttl: 9, payload: &udp };
    let vxlan = [&[8, 0, 0, 0][..], &(vni << 8).to_be_bytes(), &frame.bytes()].concat();
    from.udp(&format!("{host}:4789")).send(&vxlan).unwrap();
}

#[test]
fn what_cannot_be_encrypted_is_dropped_and_status_says_why() {
    let mut lab = HostLab::following(&HostLab::two_host_goal(), Attachment::Veth, Source::Controller);
    for nic in ["app", "peer", "db"] {
        lab.vm(nic).serve(7);
    }
    let wire = lab.router.capture_raw("to-h1");
    assert!(echoes_marker(lab.vm("web"), "10.1.1.6:7", TIMEOUT) && wire.take().shows(MARKER));

    let certificate = Certificate::new();
    lab.write(|goal| encrypt(goal, "red", &certificate));
    let (h1, web) = (lab.host("h1"), lab.vm("web"));
    for name in ["web", "red", "h1"] {
        says(h1, name, &["Failure", "192.0.2.12 cannot be encrypted", h1.vici().to_str().unwrap()]);
    }
    says(lab.host("h2"), "db", &["Failure", "cannot be encrypted"]);
    wire.take();
    assert!(echoes_marker(web, "10.1.1.5:7", TIMEOUT));
    assert_withheld(h1, "web", web, "10.1.1.6:7");
    assert_withheld(h1, "web", web, "10.1.2.4:7");
    assert_withheld(lab.host("h2"), "db", lab.vm("db"), "10.1.1.5:7");
    let broadcaster = web.enter(|| UdpSocket::bind("0.0.0.0:0")).unwrap();
    broadcaster.set_broadcast(true).and(broadcaster.set_read_timeout(Some(TIMEOUT))).unwrap();
    broadcaster.send_to(MARKER, "10.1.1.255:7").unwrap();
    assert_eq!(receive(&broadcaster, &mut [0; 64]).unwrap().1.to_string(), "10.1.1.5:7");
    assert!(!wire.take().shows(MARKER));
    assert!(
        echoes_marker(web, "[fd00:1::6]:7", TIMEOUT) && wire.take().shows(MARKER),
        "that subnet is plain"
    );
    if !lab.router.run("ip link add probe type xfrm dev lo if_id 1").succeeded() {
        says(h1, "web", &["Failure", "xfrm_interface"]);
        lab.await_counter("web", "DropNotEncryptedOut");
        assert_tells(ask(h1, "trace --nic web --to 10.1.1.6"), 3, &["cannot be encrypted", "NotEncrypted"]);
    }
    // It is traced as IPsec would bring it.
    assert_tells(ask(h1, "trace --nic web --inbound --from 10.1.1.6 --to 10.1.1.4"), 0, &["web gets it"]);

    let _charon = Strongswan::new(h1);
    says(h1, "web", &["Failure", "no certificate", &certificate.thumbprint]);

    lab.change(|goal| goal.set_subnets("red", &[0], "encryptionEnabled", json!(false)));
    assert!(echoes_marker(lab.vm("web"), "10.1.1.6:7", TIMEOUT));
}

#[test]
fn a_missing_or_wrong_certificate_is_named() {
    let mut lab = HostLab::two_hosts();
    let (right, wrong) = (Certificate::new(), Certificate::new());
    lab.write(|goal| {
        encrypt(goal, "red", &right).0.remove("/credentials/red");
        goal
    });
    says(lab.host("h1"), "web", &["Failure", "encryptionCredential"]);
    lab.drops("web", "DropNotEncryptedOut").ping(lab.vm("web"), "10.1.1.6");

    lab.write(|goal| encrypt(goal, "red", &right));
    let (h1, h2) = (lab.host("h1"), lab.host("h2"));
    let (ours, theirs) = (charon(h1, &[&right]), charon(h2, &[&wrong]));
    says(h2, "peer", &["Failure", "no certificate", &right.thumbprint]);

    // Knowing the other's certificate is not enough: each end must prove its own network's.
    install(&ours, &[&wrong]);
    install(&theirs, &[&right]);
    h2.stop(Signal::SIGTERM);
    h2.follow_files(&lab.write_file("other.json", encrypt(&mut lab.goal.clone(), "red", &wrong).to_json()));
    says(h1, "web", &["Failure", "CertificateNotTrusted", "192.0.2.12", "wrong certificate"]);
    says(h2, "peer", &["Failure", "CertificateNotTrusted", "192.0.2.11"]);
    unencrypted_drops(h1, "web").ping(lab.vm("web"), "10.1.1.6");
}

#[test]
fn an_encrypted_subnet_takes_no_clear_tunnel_packets() {
    let mut lab = HostLab::two_hosts();
    let (inside, mac) = (lab.vm("web").capture_raw("eth0"), lab.vm("web").mac("eth0"));
    // The last is for the encrypted address, by way of the NIC's plain subnet.
    let forgeries = [(5000, mac, "10.1.1.4"), (5000, [0xff; 6], "10.1.1.255"), (5002, mac, "10.1.1.4")];
    for (vni, to, destination) in forgeries {
        forge(lab.host("h2"), "192.0.2.11", vni, to, destination);
        eventually("it arrives while the subnet is plain", || inside.take().shows(MARKER));
    }
    lab.write(|goal| encrypt(goal, "red", &Certificate::new()));
    says(lab.host("h1"), "web", &["cannot be encrypted"]);
    for (vni, to, destination) in forgeries {
        forge(lab.host("h2"), "192.0.2.11", vni, to, destination);
    }
    eventually("all are counted", || {
        let status = lab.host("h1").status();
        ["web", "h1"].map(|name| status.counter(name, "DropNotEncryptedIn")) == [2, 1]
    });
    assert!(!inside.take().shows(MARKER));
}

#[test]
fn a_mux_reaches_an_encrypted_subnet_only_for_its_vips() {
    let mut goal = MuxLab::goal();
    goal.forward("web", 80, 8080, json!({})).leave("web2");
    goal.0.retain(|name, _| !name.starts_with("/networkInterfaces/") || name.ends_with("web1"));
    let lab = MuxLab::new(encrypt(&mut goal, "red", &Certificate::new()), Source::Files);
    lab.serve_whoami(&["web1"], 8080);
    lab.await_paths(&VIPS, 2);
    lab.client.whoami_tcp(&at(VIPS[0], 80));

    let address = lab.goal.guest("web1").1[0].addr().to_string();
    forge(lab.mux("m1"), "192.0.2.11", 5000, lab.vm("web1").mac("eth0"), &address);
    lab.await_counter("web1", "DropNotEncryptedIn");
}

#[test]
fn a_gateway_keeps_a_sites_traffic_for_an_encrypted_subnet_in_too() {
    let mut lab = GatewayLab::new(&GatewayLab::goal(), Source::Controller);
    let branch = lab.router.add_branch("north");
    branch.configure_l3_peer("lan", 1, &["10.1.0.0/16"]);
    lab.change(|goal| goal.tenant("red", &[2, 3]).l3("red", "a", (0, 1), &["10.9.0.0/24"]));
    lab.vm("red").serve(7);
    let wire = lab.router.capture_raw("to-h1");
    eventually("the site reaches the VM", || echoes_marker(&branch, "10.1.1.4:7", POLL_TIMEOUT));
    assert!(wire.take().shows(MARKER));

    lab.write(|goal| encrypt(goal, "red", &Certificate::new()));
    says(lab.gateway("g1"), "virtualGateways/red", &["Failure", "192.0.2.11 cannot be encrypted"]);
    says(lab.host("h1"), "networkInterfaces/red", &["Failure", "192.0.2.31 cannot be encrypted"]);
    wire.take();
    assert_withheld(lab.gateway("g1"), "virtualGateways/red", &branch, "10.1.1.4:7");
    assert_withheld(lab.host("h1"), "networkInterfaces/red", lab.vm("red"), "10.9.0.1:7");
    assert!(!wire.take().shows(MARKER));
    let refusal = branch.run("ping -n -c 1 -M do -s 1400 10.1.1.4").refusal();
    assert!(refusal.contains("1370"), "{refusal}");
}

#[test]
#[ignore = "needs ESP and xfrm interfaces"]
fn an_encrypted_subnet_shows_only_esp_on_debians_kernel() {
    let mut goal = Goal::of_hosts(&[&["192.0.2.11", "2001:db8::11"], &["192.0.2.12", "2001:db8::12"]]);
    goal.network("red", 5000, &["10.1.1.0/24"]).nic("web", "h1", "red", &["10.1.1.4"]);
    goal.nic("peer", "h2", "red", &["10.1.1.6"]);
    goal.network("blue", 6000, &["10.2.1.0/24"])
        .nic("blue", "h2", "blue", &["10.2.1.4"])
        .peer_both("red", "blue");
    let mut lab = HostLab::new(&goal, Attachment::Veth);
    let (red, blue) = (&Certificate::new(), &Certificate::new());
    let [ours, theirs] = std::thread::scope(|scope| {
        let start = |host| scope.spawn(move || charon(host, &[red, blue]));
        [lab.host("h1"), lab.host("h2")].map(start).map(|thread| thread.join().unwrap())
    });
    lab.host("h1").sysctl("net/ipv4/conf/all/rp_filter", "1");
    lab.vm("peer").serve(7);
    let (wire, echo) = (lab.router.capture_raw("to-h1"), "10.1.1.6:7");
    assert!(echoes_marker(lab.vm("web"), echo, TIMEOUT) && wire.take().shows(MARKER));
    let assert_encrypted = |when: &str| {
        let seen = wire.take();
        assert!(!seen.shows(MARKER) && seen.clear_tunnels() == 0, "there was clear text {when}");
        seen.esp()
    };
    let assert_mtu = |web: &Vm, mtu: usize| {
        assert!(web.reaches(&format!("-M do -s {} 10.1.1.6", mtu - 28)));
        let refusal = web.run(&format!("ping -n -c 1 -M do -s {} 10.1.1.6", mtu - 27)).refusal();
        assert!(refusal.contains(&mtu.to_string()), "{refusal}");
    };

    lab.change(|goal| encrypt(encrypt(goal, "red", red), "blue", blue));
    let (h1, web) = (lab.host("h1"), lab.vm("web"));
    wire.take();
    assert!(echoes_marker(web, echo, TIMEOUT));
    // The guest's own MTU is still higher, so the kernel cuts up these tunnel packets.
    assert!(web.reaches("-M dont -s 3000 10.1.1.6"));
    assert_mtu(web, 1370);
    assert!(web.connect(echo).echoes(1 << 17));
    lab.vm("peer").sysctl("net/ipv4/icmp_echo_ignore_broadcasts", "0");
    assert!(web.reaches("-b 10.1.1.255"));
    // The question goes under one certificate, and the answer under the other.
    lab.vm("blue").serve(7);
    assert!(echoes_marker(web, "10.2.1.4:7", TIMEOUT));
    assert!(assert_encrypted("at first") > 0);

    let numbered = NumberedDatagrams::start(web, echo);
    let log = ours.log();
    let names: BTreeSet<_> =
        log.lines().filter_map(|line| line.split("added vici connection: ").nth(1)).collect();
    for name in &names {
        ours.swanctl(&format!("--rekey --child {name}")).stdout();
    }
    eventually("both have new keys", || {
        names.iter().all(|it| ours.log().contains(&format!("closing CHILD_SA {it}")))
    });
    assert!(names.len() == 2 && theirs.log().contains("inbound CHILD_SA"));
    h1.stop(Signal::SIGKILL);
    h1.start();
    h1.settle();
    let (sent, lost) = numbered.finish();
    assert!(
        lost == 0 && assert_encrypted("during a rekey or a restart") as u64 >= 2 * sent,
        "{lost} were lost"
    );

    ours.stop(Signal::SIGTERM);
    says(h1, "web", &["Failure", "strongSwan cannot be reached"]);
    assert_withheld(h1, "web", web, echo);
    assert_encrypted("with charon stopped");
    ours.start();
    ours.load_credentials();
    eventually("it recovers", || echoes_marker(web, echo, POLL_TIMEOUT));

    h1.with_agent(|agent| agent.signal(Signal::SIGSTOP));
    h1.ip("rule delete priority 83");
    h1.ip("route flush table 8300");
    let unrouted = web.attempt_datagram(echo, MARKER);
    h1.with_agent(|agent| agent.signal(Signal::SIGCONT));
    let status = h1.settle();
    assert!(status.counter("h1", "DropNotEncryptedOut") > 0 && status.counter("h1", "DriftRepairs") > 0);
    assert!(echoes_marker(web, echo, TIMEOUT) && !unrouted.is_answered());
    h1.ip("link delete southd-ipsec");
    eventually("the interface is made again", || echoes_marker(web, echo, POLL_TIMEOUT));
    assert_encrypted("during drift");

    lab.change(|goal| {
        goal.0.extend(Goal::of_hosts(&[&["2001:db8::11"], &["2001:db8::12"]]).0);
        goal.network_manager(json!({"networkVirtualizationProtocol": "NVGRE"}))
    });
    let (h1, web) = (lab.host("h1"), lab.vm("web"));
    web.ip("route flush cache");
    assert_mtu(web, 1350);
    assert!(echoes_marker(web, echo, TIMEOUT) && assert_encrypted("in IPv6 with NVGRE") > 0);

    h1.stop(Signal::SIGTERM);
    Outcome::of(&mut h1.southd("cleanup")).stdout();
    let script =
        "ip rule; ip -6 rule; ip route show table all; ip link; ip xfrm state; ip xfrm policy; tc qdisc";
    let left = Outcome::of(h1.command("sh").args(["-c", script])).stdout();
    assert!(["8300", "southd-ipsec", "esp", "clsact"].iter().all(|word| !left.contains(word)), "{left}");
}
