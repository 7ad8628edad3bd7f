//! A capture of every frame on a link, whole, for tests of what must never appear there.

use std::io::Read;

use nix::sys::socket::{setsockopt, sockopt};
use socket2::Socket;

use crate::Namespace;

/// A packet socket on one link. Frames wait in its buffer, so `take` misses none that has passed.
pub struct RawCapture(Socket);

/// Captured frames, without their Ethernet addresses.
pub struct CapturedFrames(Vec<Vec<u8>>);

impl Namespace {
    pub fn capture_raw(&self, interface: &str) -> RawCapture {
        let socket = self.packet_socket(interface, nix::libc::ETH_P_ALL as u16);
        setsockopt(&socket, sockopt::RcvBufForce, &(256 << 20)).expect("a large buffer");
        socket.set_nonblocking(true).expect("a packet socket");
        RawCapture(socket)
    }
}

impl RawCapture {
    /// The frames that have passed since the last call.
    pub fn take(&self) -> CapturedFrames {
        let mut frame = vec![0; 1 << 17];
        CapturedFrames(
            std::iter::from_fn(|| (&self.0).read(&mut frame).ok().map(|end| frame[12..end].to_vec()))
                .collect(),
        )
    }
}

impl CapturedFrames {
    /// Whether any frame holds these bytes.
    pub fn shows(&self, text: &[u8]) -> bool {
        self.0.iter().any(|frame| frame.windows(text.len()).any(|window| window == text))
    }

    /// The protocol and the payload of each IP packet that has no options.
    fn packets(&self) -> impl Iterator<Item = (u8, &[u8])> {
        self.0.iter().filter_map(|frame| match frame[..] {
            [0x08, 0x00, ..] => Some((*frame.get(11)?, frame.get(22..)?)),
            [0x86, 0xdd, ..] => Some((*frame.get(8)?, frame.get(42..)?)),
            _ => None,
        })
    }

    /// Counts the ESP packets.
    pub fn esp(&self) -> usize {
        self.packets().filter(|(protocol, _)| *protocol == 50).count()
    }

    /// Counts the VXLAN and GRE packets, which are not encrypted.
    pub fn clear_tunnels(&self) -> usize {
        self.packets().filter(|packet| matches!(packet, (17, [_, _, 0x12, 0xb5, ..]) | (47, _))).count()
    }
}
