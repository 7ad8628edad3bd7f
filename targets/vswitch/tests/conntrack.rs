//! Compares the switch's TCP tracking with Linux's conntrack, on seeded random histories of connections. It needs root
//! and nftables.
//!
//! The generator plays both ends, so it knows each connection's true state. The switch must always have that state.
//! Where Linux has another, the event at which it parted from the truth must have an `explanation`.

#[allow(dead_code)]
#[path = "packets/rig.rs"]
mod rig;
#[allow(dead_code)]
#[path = "packets/site.rs"]
mod site;

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;

use socket2::{Domain, Protocol, Socket, Type};
use southd_lab::fuzz::{self, Rng, pick};
use southd_lab::packets::*;
use southd_vswitch::{Flow, FlowState};

use self::Event::*;
use self::rig::*;
use self::site::*;

const CONNECTIONS: u16 = 400;
const EVENTS: usize = 16;
const FIRST_PORT: u16 = 40_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum State {
    Opening,
    Open,
    HalfClosed,
    Closed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Syn,
    Refuse,
    Accept,
    Data,
    /// Two segments, of which the first is lost before it is tracked, and is sent again.
    Loss,
    Duplicate,
    KeepAlive,
    Fin,
    /// A FIN whose preceding segment is lost and sent again.
    FinAfterLoss,
    Reset,
    /// A RST after data that has not been acknowledged.
    Abort,
    /// Both ends lose the connection in silence, and open another with the same ports.
    Reconnect,
    // The rest are forged by a third party, and the receiver ignores them.
    FarReset,
    /// A RST in the window but not at its start. It draws a challenge ACK (RFC 5961, 3.2).
    NearReset,
    FarFin,
    FarSyn,
    /// Data far outside the window, and then a RST that follows on from it.
    FarDataAndReset,
}

/// Why Linux has the state `theirs` after an event, when the true state is `ours`.
fn explanation(event: Event, ours: State, theirs: State) -> Option<&'static str> {
    match (event, ours, theirs) {
        (Syn, State::Opening, State::Closed) => Some(
            "After a RST, Linux takes a SYN only from the end that sent it. Otherwise it waits for the SYN-ACK.",
        ),
        (Accept | Refuse, _, State::Opening) => {
            Some("Linux has kept the last connection's entry, and the answer to the SYN does not fit that.")
        }
        (FarReset | NearReset | FarDataAndReset, State::HalfClosed, State::Closed) => {
            Some("Once it has seen a FIN, Linux believes a RST with any sequence number.")
        }
        _ => None,
    }
}

struct Connection {
    /// A packet from each end. The first end is the local NIC.
    ends: [Packet; 2],
    opener: usize,
    /// Each end's next sequence number, and whether it has sent a FIN.
    next: [u32; 2],
    has_closed: [bool; 2],
    state: State,
    /// The event at which Linux's state became wrong, while it is.
    parted_at: Option<Event>,
}

type Segments = Vec<(usize, Packet)>;

impl Connection {
    fn new(number: u16, random: &mut Rng) -> Self {
        let (family, opener) = (Family::V4, random.usize(..2));
        let out = Packet::udp(family.at(WEB, FIRST_PORT + number), family.at(NEAR, 50_000));
        let (next, has_closed) = Default::default();
        Self {
            ends: [out.clone(), out.reversed()],
            opener,
            next,
            has_closed,
            state: State::Closed,
            parted_at: None,
        }
    }

    /// A segment that is `ahead` of what `side` would send next.
    fn forged(&self, side: usize, flags: u8, ahead: u32, bytes: usize) -> (usize, Packet) {
        let acknowledgement = if flags & ACK == 0 { 0 } else { self.next[1 - side] };
        (
            side,
            self.ends[side].tcp(flags, self.next[side].wrapping_add(ahead), acknowledgement).carrying(bytes),
        )
    }

    fn send(&mut self, side: usize, flags: u8, bytes: usize) -> (usize, Packet) {
        let segment = self.forged(side, flags, 0, bytes);
        self.next[side] = self.next[side].wrapping_add(bytes as u32 + u32::from(flags & (SYN | FIN) != 0));
        segment
    }

    fn syn(&mut self, random: &mut Rng) -> Segments {
        // Some streams start just before the sequence numbers wrap.
        self.next = [(); 2]
            .map(|()| if random.u8(..4) == 0 { u32::MAX - random.u32(..3000) } else { random.u32(..) });
        (self.state, self.has_closed) = (State::Opening, [false; 2]);
        vec![self.send(self.opener, SYN, 0)]
    }

    fn accept(&mut self) -> Segments {
        self.state = State::Open;
        vec![self.send(1 - self.opener, SYN | ACK, 0), self.send(self.opener, ACK, 0)]
    }

    /// Sends `flags` after a segment that is lost. The receiver repeats its ACK, and the lost segment comes again.
    fn after_loss(&mut self, side: usize, flags: u8, bytes: usize) -> Segments {
        let repeated = self.send(1 - side, ACK, 0);
        let (lost, later) = (self.send(side, ACK, bytes), self.send(side, flags, bytes));
        vec![later, repeated, lost, self.send(1 - side, ACK, 0)]
    }

    fn choose(&self, random: &mut Rng) -> Event {
        let forged = [FarReset, NearReset, FarFin, FarSyn, FarDataAndReset];
        match (self.state, random.u8(..10)) {
            (State::Closed, _) => Syn,
            (State::Opening, _) => pick(random, &[Accept, Accept, Accept, Refuse]),
            (_, 0..5) => pick(random, &[Data, Data, Loss, Duplicate, KeepAlive]),
            (_, 5..7) => pick(random, &forged),
            _ => pick(random, &[Fin, Fin, FinAfterLoss, Reset, Abort, Reconnect]),
        }
    }

    fn play(&mut self, event: Event, random: &mut Rng) -> Segments {
        let side = self.has_closed.iter().position(|it| *it).map_or(random.usize(..2), |closed| 1 - closed);
        let (peer, bytes, far) = (1 - side, random.usize(1..1200), random.u32(1 << 26..3 << 30));
        if matches!(event, Fin | FinAfterLoss) {
            self.has_closed[side] = true;
            self.state = if self.has_closed[peer] { State::Closed } else { State::HalfClosed };
        } else if matches!(event, Refuse | Reset | Abort) {
            self.state = State::Closed;
        }
        match event {
            Syn => self.syn(random),
            Refuse => vec![self.send(1 - self.opener, RST | ACK, 0)],
            Accept => self.accept(),
            Reconnect => [self.syn(random), self.accept()].concat(),
            Data => vec![self.send(side, ACK, bytes), self.send(peer, ACK, 0)],
            Loss => self.after_loss(side, ACK, bytes),
            Duplicate => {
                let (data, ack) = (self.send(side, ACK, bytes), self.send(peer, ACK, 0));
                vec![data.clone(), ack.clone(), data, ack]
            }
            KeepAlive => vec![self.forged(side, ACK, u32::MAX, 0), self.send(peer, ACK, 0)],
            Fin => vec![self.send(side, FIN | ACK, 0), self.send(peer, ACK, 0)],
            FinAfterLoss => self.after_loss(side, FIN | ACK, bytes),
            Reset => vec![self.send(side, pick(random, &[RST, RST | ACK]), 0)],
            Abort => vec![self.send(side, ACK, bytes), self.send(side, RST | ACK, 0)],
            FarReset => vec![self.forged(side, RST, far, 0)],
            NearReset => vec![self.forged(side, RST, bytes as u32, 0), self.send(peer, ACK, 0)],
            FarFin => vec![self.forged(side, FIN | ACK, far, 0), self.send(peer, ACK, 0)],
            FarSyn => vec![self.forged(side, SYN, far, 0), self.send(peer, ACK, 0)],
            FarDataAndReset => {
                vec![self.forged(side, ACK, far, bytes), self.forged(side, RST, far + bytes as u32, 0)]
            }
        }
    }
}

fn state_of(flow: &Flow) -> State {
    let ends = flow.seen.iter().filter(|it| **it == FlowState::End).count();
    match (flow.seen.contains(&FlowState::Reset), ends) {
        (true, _) | (_, 2) => State::Closed,
        (_, 1) => State::HalfClosed,
        _ if flow.seconds_left > 60 => State::Open,
        _ => State::Opening,
    }
}

/// Linux's state of each connection, by the local NIC's port.
fn linux_states() -> HashMap<u16, State> {
    let table = std::fs::read_to_string("/proc/thread-self/net/nf_conntrack").expect("conntrack's table");
    let read = |line: &str| {
        let words: Vec<_> = line.split_whitespace().collect();
        let port = words.iter().filter_map(|word| word.split_once("port=")?.1.parse().ok()).min()?;
        let state = match words[5] {
            "SYN_SENT" | "SYN_SENT2" | "SYN_RECV" => State::Opening,
            "ESTABLISHED" => State::Open,
            "FIN_WAIT" | "CLOSE_WAIT" => State::HalfClosed,
            _ => State::Closed,
        };
        Some((port, state))
    };
    table.lines().filter_map(read).collect()
}

#[test]
fn the_tracker_agrees_with_the_ends_of_mutated_histories_and_each_difference_from_linux_is_explained() {
    let (mut rig, mut random, mut differences) = (Rig::new(Site::default()), fuzz::random(), BTreeMap::new());
    for _ in 0..fuzz::rounds(1) {
        // Both directions leave this namespace by a raw socket, through its conntrack, for a link that leads nowhere.
        enter_namespace();
        feed(
            "ip",
            &["-batch", "-"],
            &format!("link set d{UPLINK_INDEX} arp off\nroute add 10.1.0.0/16 dev d{UPLINK_INDEX}\n"),
        );
        feed(
            "nft",
            &["-f", "-"],
            "table ip t { chain c { type filter hook output priority 0; ct state new counter; }; }",
        );
        let linux = Socket::new(Domain::IPV4, Type::RAW, Some(Protocol::from(255))).unwrap();
        rig.apply(Site::default());
        rig.forget_connections();
        let mut all = Vec::from_iter((0..CONNECTIONS).map(|number| Connection::new(number, &mut random)));
        for _ in 0..EVENTS {
            let events = Vec::from_iter(all.iter().map(|it| it.choose(&mut random)));
            for (side, packet) in
                all.iter_mut().zip(&events).flat_map(|(it, event)| it.play(*event, &mut random))
            {
                let input = if side == 0 { sent_by(WEB, &packet) } else { tunnelled(H2, FRONT, &packet) };
                assert_ne!(rig.run(&input), Output::Nothing, "{packet:?}");
                linux
                    .send_to(&packet.bytes()[ETHERNET..], &SocketAddr::new(packet.to.ip(), 0).into())
                    .unwrap();
            }
            let ours: HashMap<_, _> =
                rig.flows().iter().map(|it| (it.ends.local.port(), state_of(it))).collect();
            let theirs = linux_states();
            for ((connection, event), port) in all.iter_mut().zip(events).zip(FIRST_PORT..) {
                let [ours, theirs] =
                    [&ours, &theirs].map(|states| states.get(&port).copied().unwrap_or(State::Closed));
                assert_eq!(ours, connection.state, "port {port}, after {event:?}");
                if theirs == ours {
                    connection.parted_at = None;
                } else if connection.parted_at.is_none() {
                    connection.parted_at = Some(event);
                    *differences.entry((event, ours, theirs)).or_insert(0) += 1;
                }
            }
        }
    }
    for ((event, ours, theirs), count) in &differences {
        let why = explanation(*event, *ours, *theirs);
        println!(
            "{count} times after {event:?}: {ours:?} here, and {theirs:?} in Linux. {}",
            why.unwrap_or_default()
        );
    }
    assert!(differences.into_keys().all(|(event, ours, theirs)| explanation(event, ours, theirs).is_some()));
}
