//! The cases for tunnels: VXLAN and NVGRE both ways, ECN and DSCP, and what is left to the VXLAN device.

use southd_vswitch::IpsecMark;

use crate::case::{Case, case};
use crate::rig::*;
use crate::site::*;
use southd_lab::packets::*;

const EXPEDITED: u8 = 46 << 2;
const ECT_1: u8 = 1;
const ECT_0: u8 = 2;
const CE: u8 = 3;

fn encrypted(site: &mut Site) {
    site.red().subnets.iter_mut().for_each(|subnet| subnet.seal = Some(IpsecMark(2)));
}

fn outbound(f: Family) -> Vec<Case> {
    let (near, far) =
        (Packet::udp(f.at(WEB, 40_000), f.at(NEAR, 80)), Packet::udp(f.at(DB, 40_000), f.at(FAR, 80)));
    let [to_h2, to_h3] = [(H2, 5001), (H3, 5002)]
        .map(|(host, vni)| format!("out: track, check MTU, tunnel to {host} with VNI {vni}"));
    let tunnel = |host, subnet, is_nvgre, tos, it: &Packet| Output::Tunnel {
        host,
        vni: vni(subnet),
        is_nvgre,
        tos,
        frame: it.bytes(),
    };
    let marked = far.with(|it| it.tos = EXPEDITED | ECT_0);
    vec![
        case("VXLAN in IPv4", sent_by(WEB, &near))
            .acts(&to_h2)
            .tunnels(H2, FRONT, &near)
            .counts("web.out")
            .cached(),
        case("VXLAN in IPv6", sent_by(DB, &far))
            .acts(&to_h3)
            .tunnels(H3, BACK, &far)
            .counts("db.out")
            .cached(),
        case("NVGRE in IPv4", sent_by(WEB, &near))
            .given(|it| it.host.uses_nvgre = true)
            .acts(&to_h2)
            .yields(tunnel(H2, FRONT, true, 0, &near))
            .counts("web.out")
            .cached(),
        case("NVGRE in IPv6", sent_by(DB, &far))
            .given(|it| it.host.uses_nvgre = true)
            .acts(&to_h3)
            .yields(tunnel(H3, BACK, true, 0, &far))
            .counts("db.out")
            .cached(),
        case("ECN is copied", sent_by(DB, &marked))
            .after([sent_by(DB, &far)])
            .acts(&to_h3)
            .yields(tunnel(H3, BACK, false, ECT_0, &marked))
            .counts("db.out")
            .cached(),
        case("DSCP too if asked", sent_by(WEB, near.with(|it| it.tos = marked.tos)))
            .given(|it| it.tunnels.copies_dscp = true)
            .acts(&to_h2)
            .yields(tunnel(H2, FRONT, false, marked.tos, &near.with(|it| it.tos = marked.tos)))
            .counts("web.out"),
        case("kept on the device", sent_by(WEB, &near))
            .given(|it| it.tunnels.uses_device = true)
            .acts(&to_h2)
            .sends(&near)
            .counts("web.out")
            .cached(),
        case("to a host with no route", sent_by(WEB, &near))
            .given(|it| it.member(NEAR).place = southd_vswitch::Place::Remote([198, 51, 100, 9].into()))
            .acts("out: track, check MTU, tunnel to 198.51.100.9 with VNI 5001")
            .sends(&near)
            .counts("web.out"),
        case("encrypted, by the device", sent_by(WEB, &near))
            .given(|it| {
                encrypted(it);
                it.host.can_seal = true;
            })
            .acts(format!("{to_h2} over IPsec"))
            .sends(&near)
            .counts("web.out")
            .cached(),
        case("with no IPsec", sent_by(WEB, &near))
            .given(encrypted)
            .acts(format!("{to_h2} over IPsec"))
            .counts("web.out web.out:NotEncrypted")
            .cached(),
        case("with no device", sent_by(WEB, &near))
            .given(|it| it.host.tunnel_ifindex = None)
            .acts(&to_h2)
            .counts("web.out web.out:KernelError"),
    ]
}

/// Each packet is in a tunnel of its own family, which every kernel lets the program remove.
fn inbound(f: Family) -> Vec<Case> {
    let (node, plain) = (f.pick(H2, H3), Packet::udp(f.at(NEAR, 40_000), f.at(WEB, 80)));
    let vxlan = |packet: &Packet| outer(node, vni(FRONT), packet, false);
    let nvgre = outer(node, vni(FRONT), &plain, true);
    let marked = |tos| plain.with(|it| it.tos = tos);
    let with_ecn = |inner, outer| on_the_wire(&vxlan(&marked(inner)).with(|it| it.tos = outer));
    let delivers = |name, input, packet: &Packet| {
        case(name, input).acts("in: track, deliver").sends(packet).counts("web.in").cached()
    };
    let left = |name, input| case(name, input).yields(Output::LeftToTheHost);
    let stranger = f.outside();
    let mut cases = vec![
        delivers("from VXLAN", on_the_wire(&vxlan(&plain)), &plain),
        delivers("from NVGRE", on_the_wire(&nvgre), &plain).given(|it| it.host.uses_nvgre = true),
        delivers("from the device", tunnelled(H2, FRONT, &plain), &plain),
        delivers("CE is passed on", with_ecn(EXPEDITED | ECT_0, CE), &marked(EXPEDITED | CE)),
        delivers("so is ECT(1)", with_ecn(ECT_0, ECT_1), &marked(ECT_1)),
        delivers("but not to a packet without ECN", with_ecn(0, ECT_1), &plain),
        delivers("nor is the outer DSCP", with_ecn(CE, EXPEDITED | ECT_0), &marked(CE)),
        case("CE on a packet without ECN", with_ecn(0, CE)).counts("node.in node.in:Congestion"),
        case("from a stranger", tunnelled(stranger, FRONT, &plain)).counts("node.in node.in:UnknownNode"),
        case("for another subnet", tunnelled(H2, BACK, &plain)).counts("node.in node.in:NoNeighbour"),
        case("in clear text for an encrypted subnet", tunnelled(H2, FRONT, &plain))
            .given(encrypted)
            .counts("web.in web.in:NotEncrypted"),
        left("NVGRE that is not in use", on_the_wire(&nvgre)),
        left("a stranger at the uplink", on_the_wire(&outer(stranger, vni(FRONT), &plain, false))),
        left("with a UDP checksum", Input::at(southd_vswitch::Hook::FromUplink, UPLINK_INDEX, vxlan(&plain))),
        left("for another machine's MAC", on_the_wire(&vxlan(&plain).macs(ROUTER, DB.mac()))),
        left("for another address", on_the_wire(&vxlan(&plain).destination((f.public(1), 4789).into()))),
        left("for another port", on_the_wire(&vxlan(&plain).with(|it| it.to.set_port(4790)))),
        left("with the tunnel on the device", on_the_wire(&vxlan(&plain)))
            .given(|it| it.tunnels.uses_device = true),
    ];
    if f == Family::V4 {
        let mut damaged = on_the_wire(&vxlan(&plain));
        damaged.frame[ETHERNET + 8] ^= 1;
        cases.push(left("with a wrong header checksum", damaged));
    }
    cases
}

pub fn all(family: Family) -> Vec<Case> {
    outbound(family).into_iter().chain(inbound(family)).collect()
}
