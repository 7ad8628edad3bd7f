//! Tests of connections by VLAN, GRE and IPsec, against the kernel's own devices and a stock strongSwan.

use nix::sys::signal::Signal;
use serde_json::{Value, json};
use southd_lab::*;

use super::*;

const RED: &str = "/virtualGateways/red";
const TENANTS: [(&str, &str, u8); 2] = [("red", "north", 1), ("blue", "south", 2)];
/// Each branch has these, behind its VLAN, its GRE tunnel and its IPsec tunnel.
const BY_VLAN: [&str; 2] = ["10.9.1.1", "fd09:1::1"];
const BY_GRE: [&str; 2] = ["10.9.2.1", "fd09:2::1"];
const BY_IPSEC: [&str; 2] = ["10.9.3.1", "fd09:3::1"];
/// The southern one announces this through its IPsec tunnel.
const BY_BGP: &str = "10.9.4.1";

fn secret(tenant: &str) -> String {
    format!("hush-{tenant}-hush")
}

fn ipsec(tenant: &str, number: u8) -> Value {
    json!({"connectionType": "IPSec", "destinationIPAddress": format!("198.51.{number}.2"), "ipSecConfiguration": {
        "authenticationMethod": "PSK", "sharedSecret": secret(tenant),
        "mainMode": {"encryptionAlgorithm": "AES128", "integrityAlgorithm": "SHA256", "diffieHellmanGroup": "ECP256", "saLifeTimeSeconds": 28800},
        "quickMode": {"cipherTransformationConstant": "GCMAES128", "perfectForwardSecrecy": "ECP256", "saLifeTimeSeconds": 3600},
    }})
}

/// The tenants' GRE tunnels differ only in their keys.
fn connect<'a>(goal: &'a mut Goal, tenant: &str, number: u8) -> &'a mut Goal {
    let gre = |near: &str, far: &str| json!({"connectionType": "GRE", "sourceIPAddress": near, "destinationIPAddress": far, "greConfiguration": {"greKey": number}});
    goal.tenant(tenant, &[2, 3])
        .l3(tenant, "vlan", (100 + u16::from(number), 1), &["10.9.1.0/24", "fd09:1::/64"])
        .connect(tenant, "gre", &["10.9.2.0/24"], gre("203.0.113.70", "192.0.2.1"))
        .connect(tenant, "gre6", &["fd09:2::/64"], gre("2001:db8:f::70", "2001:db8::1"))
        .connect(tenant, "ipsec", &["10.9.3.0/24", "fd09:3::/64"], ipsec(tenant, number))
}

/// Each of its addresses answers by the link that it stands for, and by no other.
fn branch_of_all_kinds(
    router: &Namespace,
    (tenant, name, number): (&str, &str, u8),
) -> (Namespace, Strongswan) {
    let branch = router.add_branch(name);
    let script = format!(
        "set -e
        ip -batch - <<END
        link add link lan name vlan up type vlan id 10{number}
        link add name ipsec up type xfrm if_id 1
        link set gre up
        link set gre6 up
        address add 172.16.1.2/24 dev vlan
        address add fd16:1::2/64 dev vlan nodad
        address add 198.51.{number}.2/24 dev wan
        route add default via 198.51.{number}.1
        route add 10.1.0.0/16 via 172.16.1.1 table 1
        route add fd00::/16 via fd16:1::1 table 1
        route add 10.1.0.0/16 dev gre table 2
        route add fd00::/16 dev gre6 table 2
        route add 10.1.0.0/16 dev ipsec table 3
        route add fd00::/16 dev ipsec table 3
END
        for n in 1 2 3; do
            ip address add 10.9.$n.1 dev lo && ip address add fd09:$n::1 dev lo
            ip rule add from 10.9.$n.1 table $n && ip -6 rule add from fd09:$n::1 table $n
        done"
    );
    branch.wire("wan", router, name);
    router.add_addresses(name, &[format!("198.51.{number}.1/24")]);
    router.ip(&format!("link add name gre type gre local 192.0.2.1 remote 203.0.113.70 key {number} ttl 64"));
    router.ip(&format!(
        "link add name gre6 type ip6gre local 2001:db8::1 remote 2001:db8:f::70 key {number} encaplimit none"
    ));
    ["gre", "gre6"]
        .iter()
        .for_each(|link| drop(router.ip(&format!("link set dev {link} netns {}", branch.name))));
    Outcome::of(branch.command("sh").args(["-c", &script])).stdout();
    branch.serve_whoami(name, 80);
    let charon = Strongswan::new(&branch);
    charon.load(&format!(
        "connections {{
            cloud {{
                remote_addrs = 203.0.113.1
                proposals = aes128-sha256-ecp256, 3des-sha1-modp1024
                if_id_in = 1
                if_id_out = 1
                local {{
                    auth = psk
                }}
                remote {{
                    auth = psk
                }}
                children {{
                    cloud {{
                        esp_proposals = aes128gcm16-ecp256
                        local_ts = 0.0.0.0/0, ::/0
                        remote_ts = 0.0.0.0/0, ::/0
                    }}
                }}
            }}
        }}
        secrets {{
            ike {{
                secret = {}
            }}
        }}\n",
        secret(tenant)
    ));
    (branch, charon)
}

fn each_reaches_its_own(lab: &GatewayLab) {
    for (tenant, name, _) in TENANTS {
        await_answer_from(lab.vm(tenant), &[BY_VLAN, BY_GRE, BY_IPSEC].concat(), name);
    }
    await_answer_from(lab.vm("blue"), &[BY_BGP], "south");
}

/// Outside the controller's store and its gateways' saved goals.
fn assert_secrets_are_kept(lab: &GatewayLab, gateway: &Host) {
    let mut said = lab.virtual_gateway("red").to_string()
        + &lab.controller().status().0.to_string()
        + &gateway.status().0.to_string();
    let files = [lab.path(""), lab.host("h1").directory("state")].map(|it| it.read_dir().unwrap());
    for path in files
        .into_iter()
        .flatten()
        .map(|entry| entry.unwrap().path())
        .filter(|path| !path.ends_with("goal.json") || path.parent().unwrap().ends_with("h1"))
    {
        said += &String::from_utf8_lossy(&std::fs::read(path).unwrap_or_default());
    }
    assert!(said.contains("mainMode") && said.contains("runs as /gateways/g1") && !said.contains("hush-"));
}

#[test]
fn a_missing_module_or_strongswan_fails_only_the_connections_that_need_it() {
    let (mut lab, north) = red_with_branch(&GatewayLab::goal(), Source::Controller);
    lab.write(|goal| {
        goal.connect(
            "red",
            "gre",
            &[],
            json!({"connectionType": "GRE", "destinationIPAddress": "198.51.100.2"}),
        );
        goal.connect("red", "ipsec", &["10.9.0.128/25"], ipsec("red", 1))
    });
    let has =
        |kind: &str| lab.router.run(&format!("ip link add name {}-x type {kind}", &kind[..3])).succeeded();
    let (has_gre, has_xfrm) = (has("gre remote 198.51.100.9"), has("xfrm if_id 9"));
    lab.says(
        RED,
        &["Failure", "\"ipsec\" cannot work", if has_xfrm { "strongSwan" } else { "module xfrm_interface" }],
    );
    eventually("GRE is judged", || match has_gre {
        true => lab.connection("red", "gre")["connectionState"] == "Connected",
        false => lab.connection("red", "gre")["connectionErrorReason"].to_string().contains("module ip_gre"),
    });
    await_answer_from(lab.vm("red"), &BRANCH, "north");
    let states = ["a", "ipsec"].map(|id| lab.connection("red", id)["configurationState"]["status"].take());
    assert_eq!(states, ["Success", "Failure"]);
    // The wider route of `a` does not take what is meant for IPsec.
    north.add_addresses("lo", &["10.9.0.129"]);
    let for_ipsec = lab.vm("red").attempt_ping("10.9.0.129");
    assert!(lab.vm("red").reaches(BRANCH[0]) && !for_ipsec.is_answered());

    // Only the provider address takes VXLAN, whoever seems to send it.
    let frame = [&[8, 0, 0, 0, 0, 0x13, 0x88, 0][..], &[2; 12], &[8, 6], &[0; 46]].concat();
    let (h1, g1) = (lab.host("h1"), lab.gateway("g1"));
    h1.ip("route add 203.0.113.1 via 192.0.2.31");
    for (address, refused) in [("192.0.2.31:4789", 0), ("203.0.113.1:4789", 1)] {
        h1.udp(address).send(&frame).unwrap();
        eventually("it is judged", || g1.status().counter("g1", "DropUnknownNodeIn") == refused);
    }
    assert_secrets_are_kept(&lab, lab.gateway("g1"));
}

/// One test, as starting its daemons takes most of its time under emulation.
#[test]
#[ignore = "it needs VLAN, GRE and xfrm devices, and ESP"]
fn each_kind_of_connection_keeps_tenants_apart_and_fails_over_on_debians_kernel() {
    let mut goal = GatewayLab::goal();
    let mut lab = GatewayLab::new(
        goal.gateway("g2", 32).set("/gatewayPools/pool", "redundantGatewayCount", 1),
        Source::Controller,
    );
    let branches = TENANTS.map(|tenant| branch_of_all_kinds(&lab.router, tenant));
    let [charon, spare] = ["g1", "g2"].map(|id| Strongswan::new(lab.gateway(id)));
    // Under emulation a busy gateway can seem lost, so the spare is unfit until it is needed.
    lab.gateway("g2").ip("link set external down");
    lab.says("/gateways/g2", &["Failure", "external"]);
    let esp = lab.router.capture("rack", "esp");
    let others = lab.router.capture("rack", "not esp and not port 4789 and not port 7640 and not port 179");
    let south = &branches[1].0;
    south.add_addresses("ipsec", &["172.16.7.2/24"]);
    south.add_addresses("lo", &[BY_BGP]);
    BgpRouter::start(Daemon::Bird, south, SITE_ASN, &[Neighbor::new("172.16.7.1", TENANT_ASN)])
        .originate(&["10.9.4.0/24"]);
    lab.write(|goal| {
        connect(connect(goal, "red", 1), "blue", 2).tenant_router("blue", &["172.16.7.2"]);
        goal.set_connection(
            "blue",
            "ipsec",
            "ipAddresses",
            json!([{"ipAddress": "172.16.7.1", "prefixLength": 24}]),
        )
    });
    lab.gateway("g1").settle();
    each_reaches_its_own(&lab);
    lab.says(RED, &["Success"]);
    let (north, remote) = &branches[0];
    let sas = remote.swanctl("--list-sas").stdout();
    assert!(
        sas.contains("AES_CBC-128/HMAC_SHA2_256_128/PRF_HMAC_SHA2_256/ECP_256")
            && sas.contains("ESP:AES_GCM_16-128"),
        "{sas}"
    );

    let loaded = charon.swanctl("--list-conns").stdout();
    assert!(loaded.contains("rekeying every 25920s") && loaded.contains("rekeying every 3240s"), "{loaded}");

    let red = lab.vm("red");
    let (_, stream) = red.whoami_tcp("10.9.3.1:80");
    red.serve(7);
    north.ip("route add 10.1.0.0/16 dev ipsec src 10.9.3.1");
    let numbered = NumberedDatagrams::start(north, "10.1.1.4:7");
    for rekeyed in ["--child", "--ike"] {
        remote.swanctl(&format!("--rekey {rekeyed} cloud")).stdout();
        assert!(stream.echoes(1 << 14));
    }
    eventually("both keys are new", || {
        remote.log().contains("rekeyed between")
            && remote.log().matches("CHILD_SA cloud{2} established").count() > 0
    });
    assert!(matches!(numbered.finish(), (1.., 0)));
    charon.stop(Signal::SIGTERM);
    lab.says(RED, &["Failure", "\"ipsec\" cannot work", "strongSwan"]);
    let for_ipsec = BY_IPSEC.map(|address| red.attempt_ping(address));
    await_answer_from(red, &BY_GRE, "north");
    assert!(!for_ipsec.iter().any(Attempt::is_answered));
    charon.start();
    await_answer_from(red, &BY_IPSEC, "north");
    assert!(red.reaches(BY_IPSEC[0]) && red.reaches("-s 77 10.9.2.1"));
    others.sees(&["GRE", "> 10.9.2.1", "length 85"]);
    esp.sees(&["203.0.113.1", "ESP"]);
    assert_eq!(others.count(&["10.9.3.1"]) + others.count(&["fd09:3::1"]), 0);

    lab.gateway("g2").ip("link set external up");
    lab.says("/gateways/g2", &["Success"]);
    let pause = red.pause_in_pings(BY_IPSEC[0], || lab.gateway("g1").die(&lab.router));
    println!("IPsec traffic paused for {pause:?}");
    each_reaches_its_own(&lab);
    assert_eq!(lab.gateway_of("red"), "g2");

    let set = |lab: &mut GatewayLab, path: &str, value: Value| {
        lab.write(|goal| goal.set_connection("red", "ipsec", path, value))
    };
    let is_down = |lab: &GatewayLab, why: &str| {
        eventually(why, || lab.connection("red", "ipsec")["connectionErrorReason"].to_string().contains(why));
    };
    set(&mut lab, "ipSecConfiguration/sharedSecret", "hush-wrong".into());
    is_down(&lab, "wrong key");
    set(&mut lab, "ipSecConfiguration/mainMode/encryptionAlgorithm", "AES192".into());
    is_down(&lab, "no common proposal");
    let mut weak = ipsec("red", 1)["ipSecConfiguration"].take();
    weak["mainMode"] =
        json!({"encryptionAlgorithm": "DES3", "integrityAlgorithm": "SHA1", "diffieHellmanGroup": "Group2"});
    weak["remoteVpnTrafficSelector"] = json!([{"ipAddressStart": "10.9.3.0", "ipAddressEnd": "10.9.3.255", "protocolId": 6, "portStart": 80, "portEnd": 80}]);
    set(&mut lab, "ipSecConfiguration", weak);
    lab.says(RED, &["Warning", "is weak: 3des, sha1, modp1024"]);
    await_answer_from(lab.vm("red"), &BY_IPSEC[..1], "north");
    // The traffic selector takes only TCP port 80.
    let unselected = lab.vm("red").attempt_ping(BY_IPSEC[0]);
    await_answer_from(lab.vm("red"), &BY_IPSEC[..1], "north");
    assert!(!unselected.is_answered());
    remote.stop(Signal::SIGTERM);
    is_down(&lab, "the peer is silent");
    spare.stop(Signal::SIGTERM);
    Strongswan::with_settings(
        lab.gateway("g2"),
        "load = random nonce aes sha1 sha2 hmac kdf kernel-netlink socket-default vici",
    );
    lab.says(RED, &["Failure", "lacks the algorithm 3des"]);
    assert_secrets_are_kept(&lab, lab.gateway("g2"));
}
