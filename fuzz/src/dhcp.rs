//! Fuzzes the agent's answers to a guest's DHCP and DHCPv6 requests and router solicitations.

use std::net::IpAddr;

use dhcproto::{Decodable, Encodable, v4, v6};
use etherparse::{NetSlice, PacketBuilder, SlicedPacket, TransportSlice};
use southd_dhcp::{Boot, FamilyOptions, Lease, Lease4, Lease6, Options, Service};

const MAC: [u8; 6] = [2, 0, 0, 0, 0, 4];
const ADDRESS: [u8; 4] = [10, 0, 0, 4];
/// The first byte of an input that holds a DHCP message, or a DHCPv6 one. After any other byte comes a whole frame.
const DHCP: u8 = 4;
const DHCPV6: u8 = 6;
/// The size of a frame that holds IPv6's minimum MTU, with the Ethernet header.
const SMALLEST_IPV6_MTU: usize = 14 + 1280;

fn lease() -> Lease {
    let (server, server6) = ([10, 0, 0, 1].into(), "fe80::1".parse().expect("an address"));
    let addresses = vec!["fd00::4/64".parse().expect("a prefix")];
    Lease {
        mac: MAC,
        server_mac: [6; 6],
        ipv4: Some(Lease4 {
            address: "10.0.0.4/24".parse().expect("a prefix"),
            server,
            router: Some(server),
        }),
        ipv6: Some(Lease6 { addresses, server: server6, advertises: Some(true) }),
        mtu: 1450,
        dns_servers: vec![server.into(), server6.into()],
        domain: Some("red.example".into()),
    }
}

fn options(service: impl Fn(IpAddr) -> Service) -> Options {
    let of_family = |server: IpAddr| FamilyOptions {
        service: service(server),
        host_name: Some("web".into()),
        ntp_servers: vec![server],
        routes: vec![(server.into(), None)],
        boot: Boot {
            server: Some(server),
            file: Some("a".into()),
            uefi_file: Some("b".into()),
            ipxe_file: None,
        },
        raw: vec![(224, vec![1; 255])],
    };
    Options { ipv4: of_family([0; 4].into()), ipv6: of_family([0xfe; 16].into()), ..Options::default() }
}

fn frame(input: &[u8]) -> Option<Vec<u8>> {
    let (ethernet, mut frame) = (PacketBuilder::ethernet2(MAC, [0xff; 6]), Vec::new());
    match input.split_first()? {
        (&DHCP, payload) => {
            ethernet.ipv4([0; 4], [0xff; 4], 1).udp(68, 67).write(&mut frame, payload).ok()?
        }
        (&DHCPV6, payload) => {
            ethernet.ipv6([0xfe; 16], [0xff; 16], 1).udp(546, 547).write(&mut frame, payload).ok()?
        }
        (_, whole) => frame.extend(whole),
    }
    Some(frame)
}

/// Checks that an answer is well formed, and gives no address but the NIC's own.
pub fn body(input: &[u8]) -> bool {
    let (lease, Some(frame)) = (lease(), frame(input)) else { return false };
    let relayed = options(|server| Service::Relay { servers: vec![server], router: server });
    for frame in lease.relay_request(&relayed, &frame).iter().chain(&lease.relay_reply(&relayed, &frame)) {
        SlicedPacket::from_ethernet(frame).expect("a sound relayed frame");
    }
    let options = options(|_| Service::BuiltIn);
    let Some(answer) = lease.answer_with(&options, &frame) else { return false };
    let packet = SlicedPacket::from_ethernet(&answer).expect("a sound frame");
    match (packet.net, packet.transport) {
        (Some(NetSlice::Ipv4(_)), Some(TransportSlice::Udp(udp))) => {
            let reply = v4::Message::from_bytes(udp.payload()).expect("a sound DHCP message");
            assert!([[0; 4], ADDRESS].contains(&reply.yiaddr().octets()), "{reply:?}");
            assert!(reply.chaddr() == MAC && reply.opts().msg_type().is_some(), "{reply:?}");
        }
        (_, Some(TransportSlice::Udp(udp))) => {
            let reply = v6::Message::from_bytes(udp.payload()).expect("a sound DHCPv6 message");
            assert!(answer.len() <= SMALLEST_IPV6_MTU);
            if let Some(v6::DhcpOption::IANA(association)) = reply.opts().get(v6::OptionCode::IANA) {
                let given = association.opts.iter().filter_map(|option| match option {
                    v6::DhcpOption::IAAddr(it) if it.valid_life != 0 => Some(it.addr.to_string()),
                    _ => None,
                });
                assert_eq!(Vec::from_iter(given), ["fd00::4"]);
            }
        }
        _ => assert_eq!(Some(&answer), lease.advertisement_with(&options).as_ref()),
    }
    true
}

fn request4(kind: v4::MessageType) -> Vec<u8> {
    let mut message = v4::Message::default();
    message.set_chaddr(&MAC).set_xid(1).set_ciaddr(ADDRESS);
    for option in [
        v4::DhcpOption::MessageType(kind),
        v4::DhcpOption::RequestedIpAddress(ADDRESS.into()),
        v4::DhcpOption::ClientIdentifier(vec![1; 7]),
    ] {
        message.opts_mut().insert(option);
    }
    [vec![DHCP], message.to_vec().expect("a request")].concat()
}

fn request6(kind: v6::MessageType) -> Vec<u8> {
    let held =
        v6::IAAddr { addr: [7; 16].into(), preferred_life: 1, valid_life: 1, opts: Default::default() };
    let opts = [v6::DhcpOption::IAAddr(held)].into_iter().collect();
    let mut message = v6::Message::new_with_id(kind, [1; 3]);
    message.opts_mut().insert(v6::DhcpOption::ClientId(vec![1; 10]));
    message.opts_mut().insert(v6::DhcpOption::IANA(v6::IANA { id: 1, t1: 0, t2: 0, opts }));
    [vec![DHCPV6], message.to_vec().expect("a request")].concat()
}

pub fn seeds() -> Vec<Vec<u8>> {
    const ROUTER_SOLICITATION: u8 = 133;
    let mut seeds = Vec::new();
    seeds
        .extend([v4::MessageType::Discover, v4::MessageType::Request, v4::MessageType::Inform].map(request4));
    seeds.extend([v6::MessageType::Solicit, v6::MessageType::Renew, v6::MessageType::Confirm].map(request6));
    let mut frames = Vec::from_iter(seeds.iter().filter_map(|seed| frame(seed)));
    let (ip, mut solicitation) =
        (PacketBuilder::ethernet2(MAC, [0xff; 6]).ipv6([0xfe; 16], [0xff; 16], 255), Vec::new());
    ip.icmpv6_raw(ROUTER_SOLICITATION, 0, [0; 4]).write(&mut solicitation, &[]).expect("a frame");
    frames.push(solicitation);
    seeds.extend(frames.into_iter().map(|frame| [vec![0], frame].concat()));
    seeds
}
