//! The BFD control packet (RFC 5880, 4.1).

use std::time::Duration;

use crate::BfdState;

pub const LENGTH: usize = 24;
const VERSION: u8 = 1;

const POLL: u8 = 0x20;
const FINAL: u8 = 0x10;
const INDEPENDENT: u8 = 0x08;
const AUTHENTICATED: u8 = 0x04;
const DEMAND: u8 = 0x02;
const MULTIPOINT: u8 = 0x01;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Packet {
    pub diagnostic: u8,
    pub state: BfdState,
    pub is_poll: bool,
    pub is_final: bool,
    /// The C bit: the sender's BFD is independent of its control plane.
    pub is_independent: bool,
    /// The D bit: the sender wants demand mode.
    pub demands: bool,
    pub multiplier: u8,
    /// The "My Discriminator" field. `receiver` is "Your Discriminator".
    pub sender: u32,
    pub receiver: u32,
    pub intervals: Intervals,
}

/// One side's desired minimum TX interval and required minimum RX interval.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Intervals {
    pub send: Duration,
    pub receive: Duration,
}

impl Packet {
    /// Parses a packet. Returns `None` for one that section 6.8.6 discards in any session.
    pub fn read(bytes: &[u8]) -> Option<Self> {
        let &[[first, flags, multiplier, length], sender, receiver, send, receive, _echo, ..] =
            bytes.as_chunks().0
        else {
            return None;
        };
        let interval = |field| Duration::from_micros(u32::from_be_bytes(field).into());
        let packet = Self {
            diagnostic: first & 0x1f,
            state: [BfdState::AdminDown, BfdState::Down, BfdState::Init, BfdState::Up]
                [usize::from(flags >> 6)],
            is_poll: flags & POLL != 0,
            is_final: flags & FINAL != 0,
            is_independent: flags & INDEPENDENT != 0,
            demands: flags & DEMAND != 0,
            multiplier,
            sender: u32::from_be_bytes(sender),
            receiver: u32::from_be_bytes(receiver),
            intervals: Intervals { send: interval(send), receive: interval(receive) },
        };
        let is_valid = first >> 5 == VERSION
            && (LENGTH..=bytes.len()).contains(&length.into())
            && flags & (AUTHENTICATED | MULTIPOINT) == 0
            && multiplier != 0
            && packet.sender != 0
            && (packet.receiver != 0 || matches!(packet.state, BfdState::AdminDown | BfdState::Down));
        is_valid.then_some(packet)
    }

    pub fn encode(&self) -> Vec<u8> {
        let bits = [
            (self.is_poll, POLL),
            (self.is_final, FINAL),
            (self.is_independent, INDEPENDENT),
            (self.demands, DEMAND),
        ];
        let flags = bits
            .iter()
            .filter(|(is_set, _)| *is_set)
            .fold((self.state as u8) << 6, |all, (_, bit)| all | bit);
        let micros =
            |interval: Duration| u32::try_from(interval.as_micros()).unwrap_or(u32::MAX).to_be_bytes();
        [
            [VERSION << 5 | self.diagnostic, flags, self.multiplier, LENGTH as u8],
            self.sender.to_be_bytes(),
            self.receiver.to_be_bytes(),
            micros(self.intervals.send),
            micros(self.intervals.receive),
            [0; 4],
        ]
        .concat()
    }
}
