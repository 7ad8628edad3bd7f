//! Tests with mutated requests. None may cause a panic, and every answer must be well formed.

use dhcproto::{Decodable, Encodable, v4, v6};
use etherparse::{PacketBuilder, SlicedPacket, TransportSlice};
use hickory_proto::op::{Edns, Message, MessageType, OpCode, Query};
use hickory_proto::rr::{Name, RecordType};
use southd_lab::fuzz;

use crate::dns::answer::{Outcome, answer_or_forward};
use crate::{Lease, Lease4, Lease6, Zone};

const MAC: [u8; 6] = [2, 0, 0, 0, 0, 4];

/// Mutates the seeds. Some of the mutants must be `answered`, and some not.
fn try_mutants(seeds: &[Vec<u8>], mut answered: impl FnMut(&[u8]) -> bool) {
    assert!(seeds.iter().all(|seed| answered(seed)));
    let (mut random, rounds) = (fuzz::random(), fuzz::rounds(100_000));
    let mut mutant = |seed: &Vec<u8>| {
        // Mutate the end, where the options and names are.
        let (head, tail) = seed.split_at(seed.len().saturating_sub(fuzz::pick(&mut random, &[60, 400])));
        let mut tail = tail.to_vec();
        fuzz::mutate(&mut tail, &mut random);
        [head, &tail].concat()
    };
    let count = seeds.iter().cycle().take(rounds).filter(|seed| answered(&mutant(seed))).count();
    assert!((rounds / 20..rounds).contains(&count), "{count}");
}

fn answer_to(payload: &[u8], is_ipv4: bool) -> Option<Vec<u8>> {
    let lease = Lease {
        mac: MAC,
        server_mac: [6; 6],
        ipv4: Some(Lease4 {
            address: "10.0.0.4/24".parse().unwrap(),
            server: [10, 0, 0, 1].into(),
            router: None,
        }),
        ipv6: Some(Lease6 {
            addresses: vec!["fd00::4/64".parse().unwrap()],
            server: "fe80::1".parse().unwrap(),
            advertises: Some(true),
        }),
        mtu: 1450,
        dns_servers: vec![[10, 0, 0, 1].into(), "fd00::1".parse().unwrap()],
        domain: Some("red.example".into()),
    };
    let (ethernet, mut frame) = (PacketBuilder::ethernet2(MAC, [0xff; 6]), Vec::new());
    let ip =
        if is_ipv4 { ethernet.ipv4([0; 4], [0xff; 4], 1) } else { ethernet.ipv6([0xfe; 16], [0xff; 16], 1) };
    ip.udp(1, 1).write(&mut frame, payload).unwrap();
    let answer = lease.answer(&frame)?;
    let Some(TransportSlice::Udp(udp)) = SlicedPacket::from_ethernet(&answer).unwrap().transport else {
        panic!()
    };
    Some(udp.payload().into())
}

#[test]
fn dhcp_survives_mutated_requests() {
    let request = |kind| {
        let mut message = v4::Message::default();
        message.set_chaddr(&MAC).set_xid(1);
        for option in [
            v4::DhcpOption::MessageType(kind),
            v4::DhcpOption::RequestedIpAddress([10, 0, 0, 4].into()),
            v4::DhcpOption::ClientIdentifier(vec![1; 7]),
            v4::DhcpOption::RapidCommit,
        ] {
            message.opts_mut().insert(option);
        }
        message.to_vec().unwrap()
    };
    try_mutants(&[v4::MessageType::Discover, v4::MessageType::Request].map(request), |bytes| {
        let given = answer_to(bytes, true).map(|answer| v4::Message::from_bytes(&answer).unwrap().yiaddr());
        given.inspect(|given| assert!(given.is_unspecified() || given.octets() == [10, 0, 0, 4])).is_some()
    });
}

#[test]
fn dhcpv6_survives_mutated_requests() {
    let request = |kind| {
        let held =
            v6::IAAddr { addr: [7; 16].into(), preferred_life: 1, valid_life: 1, opts: Default::default() };
        let opts = [v6::DhcpOption::IAAddr(held)].into_iter().collect();
        let mut message = v6::Message::new_with_id(kind, [1; 3]);
        message.opts_mut().insert(v6::DhcpOption::ClientId(vec![1; 10]));
        message.opts_mut().insert(v6::DhcpOption::IANA(v6::IANA { id: 1, t1: 0, t2: 0, opts }));
        message.to_vec().unwrap()
    };
    let seeds = [v6::MessageType::Solicit, v6::MessageType::Renew, v6::MessageType::Confirm].map(request);
    try_mutants(&seeds, |bytes| {
        answer_to(bytes, false).map(|it| v6::Message::from_bytes(&it).unwrap()).is_some()
    });
}

#[test]
fn dns_survives_mutated_queries() {
    let mut zone = Zone::new(Some("red.example".into()), vec!["10.0.0.0/24".parse().unwrap()]);
    zone.add("web", [10, 0, 0, 4].into());
    let query = |(name, kind)| {
        let mut message = Message::new(1, MessageType::Query, OpCode::Query);
        message.add_query(Query::query(Name::from_ascii(name).unwrap(), kind)).set_edns(Edns::new());
        message.to_vec().unwrap()
    };
    let names = [
        ("web.red.example.", RecordType::A),
        ("4.0.0.10.in-addr.arpa.", RecordType::PTR),
        ("other.", RecordType::MX),
    ];
    try_mutants(&names.map(query), |bytes| match answer_or_forward(&zone, bytes, true) {
        Some(Outcome::Answer(answer) | Outcome::Forward { failure: answer, .. }) => {
            assert_eq!(Message::from_vec(&answer).unwrap().metadata.id.to_be_bytes(), bytes[..2]);
            true
        }
        None => false,
    });
}
