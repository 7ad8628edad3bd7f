//! Fuzzes a host's and a gateway's BPF programs with mutated frames, in the kernel's test runs.

use std::net::IpAddr;

use southd_border::TenantFilters;
use southd_lab::fuzz::{self, Frames};
use southd_lab::{Frame, Lab, OPEN};
use southd_plan::HostPlan;
use southd_protocol::goal::ValidatedGoal;
use southd_protocol::{Mac, ResourceRef, read};
use southd_tables::switch::link_local;
use southd_vswitch::{Hook, Switch, TcVerdict};

use crate::{UPLINK_MAC, facts};

const ROUTER: [u8; 6] = [6, 0x53, 0x44, 0, 0, 1];
const NODES: &str = "192.0.2.11 192.0.2.12 192.0.2.21 192.0.2.31 2001:db8::11 2001:db8::12 2001:db8::31";
const PUBLIC: &str = "203.0.113.10 2001:db8:f::10 203.0.113.11 2001:db8:f::11";
const OTHERS: &str = "10.1.1.1 fd00:1::1 10.1.1.4 fd00:1::4 10.1.1.5 fd00:1::5 10.1.1.7 fd00:1::7 10.1.1.100 10.1.1.255 \
    10.2.0.4 10.6.0.1 10.7.0.1 172.17.0.1 198.51.100.2 2001:db8:c::2";

fn is_among(address: IpAddr, list: &str) -> bool {
    list.split(' ').any(|known| known.parse() == Ok(address))
}

/// The source and the destination of an IP packet.
fn ends(frame: &[u8]) -> Option<[IpAddr; 2]> {
    match frame[12..14] {
        [8, 0] => Some([26, 30].map(|at| <[u8; 4]>::try_from(&frame[at..at + 4]).unwrap().into())),
        [0x86, 0xdd] => Some([22, 38].map(|at| <[u8; 16]>::try_from(&frame[at..at + 16]).unwrap().into())),
        _ => None,
    }
}

fn mac(nic: &str) -> [u8; 6] {
    fuzz::goal().guest(nic).0.parse::<Mac>().unwrap().0
}

fn frames(first: [[u8; 6]; 2], own: &str) -> Frames {
    let others = ["web1", "web2", "app", "blue1", "blue2", "green", "lan"].map(mac);
    Frames::new(
        &[&first[..], &others, &[UPLINK_MAC]].concat(),
        &format!("{own} {NODES} {PUBLIC} {OTHERS}"),
        &[OPEN, 22],
    )
}

/// The switch of h1, where test runs come from the port of `sender`.
struct Rig {
    switch: Switch<ResourceRef>,
    blue: u64,
}

impl Rig {
    /// A program sends its copies of a frame even in a test run, so `test` runs in an empty namespace.
    fn with(senders: &[&str], mut test: impl FnMut(&Self, usize) + Send) {
        let mut validated = ValidatedGoal::default();
        validated.replace(read::bytes(fuzz::goal().to_json().as_bytes(), None).entries);
        Lab::new().namespace("empty").enter(|| {
            let mut rig = Self { switch: Switch::load(None, 1 << 16).unwrap(), blue: 0 };
            for (index, sender) in senders.iter().enumerate() {
                let mut nics = ["web1", "app", "blue1", "lan"];
                nics.sort_by_key(|nic| nic != sender);
                let plan = HostPlan::new(
                    &"/servers/h1".parse().unwrap(),
                    validated.goal(),
                    &facts(11, &nics),
                    &Default::default(),
                );
                assert!(rig.switch.apply(&plan.tables()).is_empty());
                [Hook::FromVlanPort, Hook::FromUplink]
                    .into_iter()
                    .for_each(|hook| rig.switch.prepare(hook).unwrap());
                rig.blue = plan.nics()[&"/networkInterfaces/blue1".parse().unwrap()].id;
                test(&rig, index);
            }
        });
    }

    fn packets_to_blue(&self) -> u64 {
        self.switch.traffic(self.blue).unwrap().inbound.packets
    }
}

#[test]
fn no_mutated_frame_of_a_guest_reaches_another_tenant_or_a_node() {
    let senders = [("web1", "10.1.1.4 fd00:1::4"), ("app", "10.1.1.7 fd00:1::7"), ("lan", "172.17.0.4")];
    let (mut random, blue) = (fuzz::random(), ["blue1", "blue2"].map(mac));
    Rig::with(&senders.map(|it| it.0), |rig, index| {
        let (sender, own) = senders[index];
        let (frames, own_mac) = (frames([mac(sender), ROUTER], own), mac(sender));
        let hook = if sender == "lan" { Hook::FromVlanPort } else { Hook::FromPort };
        let (mut forwarded, mut translated) = (0, 0);
        for _ in 0..fuzz::rounds(30_000) {
            let frame = frames.next(&mut random);
            let fate = rig.switch.test_run_at(hook, &frame, None).unwrap();
            assert!(fate != TcVerdict::LeftToTheHost && rig.packets_to_blue() == 0, "{frame:02x?}");
            let TcVerdict::Sent(out) = fate else { continue };
            let Some([source, destination]) =
                ends(&out).filter(|_| out[..6] != own_mac && out[..6] != frame[6..12])
            else {
                continue;
            };
            let is_sound = match (sender, &out[..6]) {
                // On a VLAN, only what a guest with no address sends may have another source.
                ("lan", _) => {
                    is_among(source, own)
                        || is_among(source, "0.0.0.0 ::")
                        || source.to_string().starts_with("fe")
                }
                (_, to) if to == UPLINK_MAC => {
                    translated += 1;
                    is_among(source, PUBLIC) && !is_among(destination, NODES)
                }
                // The service link has addresses of its own.
                (_, to) if to == ROUTER => is_among(destination, "10.0.0.1 fd00::1"),
                (_, to) if blue.iter().any(|mac| mac == to) => false,
                ("app", _) => !is_among(source, "10.1.1.1 fd00:1::1"),
                // A guest may choose a link-local address that is nobody else's.
                _ if source.to_string().starts_with("fe80:") => {
                    out[6..12] == own_mac
                        && [ROUTER, mac("app"), mac("web2")].iter().all(|other| source != link_local(*other))
                }
                _ => is_among(source, own) || is_among(source, "10.1.1.100"),
            };
            assert!(is_sound, "{sender}: {frame:02x?} became {out:02x?}");
            forwarded += 1;
        }
        assert!(
            forwarded > 500 && (translated > 50 || sender == "lan"),
            "{sender}: {forwarded}, {translated}"
        );
    });
}

#[test]
fn a_guest_answers_a_node_only_if_that_has_called_through_a_mux() {
    let (node, [high, low]) = ("192.0.2.12", OPEN.to_be_bytes());
    let udp = |to, source, destination| {
        let payload = &[high, low, high, low, 0, 8, 0, 0];
        Frame { to, from: mac("app"), source, destination, protocol: 17, ttl: 9, payload }.bytes()
    };
    Rig::with(&["app"], |rig, _| {
        let is_sent = |hook, frame: &[u8], tunnel| {
            rig.switch.test_run_at(hook, frame, tunnel).unwrap() != TcVerdict::Ended
        };
        let may_answer = || {
            let out = rig.switch.test_run(&udp(ROUTER, "10.1.1.7", node)).unwrap();
            out.is_some_and(|out| out[..6] == UPLINK_MAC)
        };
        // An appliance can use the node's address, also from another host.
        assert!(is_sent(Hook::FromPort, &udp(mac("app"), node, "10.1.1.7"), None) && !may_answer());
        for (nic, public) in [("app", "203.0.113.11"), ("web1", "203.0.113.10")] {
            assert!(!is_sent(Hook::FromPort, &udp(mac(nic), node, public), None));
            assert!(!is_sent(
                Hook::FromTunnel,
                &udp(mac(nic), node, public),
                Some((node.parse().unwrap(), 5000))
            ));
        }
        assert!(!may_answer());
        assert!(is_sent(
            Hook::FromTunnel,
            &udp(mac("app"), node, "203.0.113.11"),
            Some(([192, 0, 2, 21].into(), 5000))
        ));
        assert!(may_answer());
    });
}

#[test]
fn a_mutated_tunnel_packet_stays_in_its_network_and_needs_a_known_sender() {
    let mut random = fuzz::random();
    Rig::with(&["web1"], |rig, _| {
        let (frames, mut delivered) = (frames([ROUTER, mac("web1")], "198.51.100.2 2001:db8:c::2"), 0);
        let senders =
            ["192.0.2.12", "192.0.2.21", "2001:db8::12", "203.0.113.11"].map(|it| it.parse().unwrap());
        let red = ["web1", "app"].map(mac);
        for _ in 0..fuzz::rounds(30_000) {
            let (frame, node) = (frames.next(&mut random), fuzz::pick(&mut random, &senders));
            let fate = rig.switch.test_run_at(Hook::FromTunnel, &frame, Some((node, 5000))).unwrap();
            assert!(fate != TcVerdict::LeftToTheHost && rig.packets_to_blue() == 0, "{frame:02x?}");
            if let TcVerdict::Sent(out) = fate {
                let is_answer = out[..6] == frame[6..12];
                assert!(
                    is_among(node, NODES) && (is_answer || red.iter().any(|mac| *mac == out[..6])),
                    "{frame:02x?}"
                );
                delivered += 1;
            }
            // No VLAN of this host is untagged.
            assert_eq!(
                rig.switch.test_run_at(Hook::FromUplink, &frame, None).unwrap(),
                TcVerdict::LeftToTheHost
            );
            assert_eq!(rig.switch.test_run_at(Hook::ToPort, &frame, None).unwrap(), TcVerdict::Ended);
        }
        assert!(delivered > 30, "{delivered}");
    });
}

#[test]
fn a_gateway_changes_no_more_of_a_mutated_frame_than_its_mss() {
    let (frames, mut random, mut clamped) = (frames([ROUTER; 2], ""), fuzz::random(), 0);
    Lab::new().namespace("empty").enter(|| {
        let filters = TenantFilters::load().unwrap();
        for _ in 0..fuzz::rounds(20_000) {
            let frame = frames.next(&mut random);
            let out = filters.test_run(&frame).unwrap();
            let changed = frame.iter().zip(&out).filter(|(before, after)| before != after).count();
            assert!(out.len() == frame.len() && changed <= 4, "{frame:02x?}");
            clamped += usize::from(changed > 0);
        }
    });
    assert!(clamped > 100, "{clamped}");
}
