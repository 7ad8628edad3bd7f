//! Handmade frames, for what a guest can send that its own network stack would not.

use std::io::Write;
use std::net::{Ipv4Addr, UdpSocket};

use nix::libc;
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, SockAddrStorage, Socket, Type};

use crate::Namespace;

/// An IPv4 packet in an Ethernet frame.
pub struct Frame<'a> {
    pub to: [u8; 6],
    pub from: [u8; 6],
    pub source: &'a str,
    pub destination: &'a str,
    pub protocol: u8,
    pub ttl: u8,
    pub payload: &'a [u8],
}

impl Frame<'_> {
    pub fn bytes(&self) -> Vec<u8> {
        let address = |text: &str| text.parse::<Ipv4Addr>().expect("an IPv4 address").octets();
        let length = (20 + self.payload.len() as u16).to_be_bytes();
        let rest = [0, 0, 0, 0, self.ttl, self.protocol, 0, 0];
        let mut ip =
            [&[0x45, 0][..], &length, &rest, &address(self.source), &address(self.destination)].concat();
        let sum: u32 = ip.chunks(2).map(|word| u32::from(word[0]) << 8 | u32::from(word[1])).sum();
        ip[10..12].copy_from_slice(&(!((sum % 0xffff) as u16)).to_be_bytes());
        [&self.to[..], &self.from, &[8, 0], &ip, self.payload].concat()
    }
}

impl Namespace {
    pub fn mac(&self, interface: &str) -> [u8; 6] {
        let shown = self.ip(&format!("-brief link show {interface}"));
        let text = shown.split_whitespace().nth(2).expect("a MAC");
        std::array::from_fn(|byte| u8::from_str_radix(&text[3 * byte..][..2], 16).expect("a MAC"))
    }

    pub fn send_frame(&self, interface: &str, frame: &Frame<'_>) {
        self.packet_socket(interface, 0).write_all(&frame.bytes()).expect("a frame is sent");
    }

    /// Opens a raw socket on an interface. With an `ethertype` of 0 it only sends.
    pub fn packet_socket(&self, interface: &str, ethertype: u16) -> Socket {
        self.enter(|| {
            let socket = Socket::new(Domain::PACKET, Type::RAW, None).expect("a packet socket");
            let ifindex = nix::net::if_::if_nametoindex(interface).expect("the interface");
            let mut storage = SockAddrStorage::zeroed();
            // SAFETY: the storage has room for any address, and the length is that of the one written.
            let address = unsafe {
                let link = storage.view_as::<libc::sockaddr_ll>();
                (link.sll_family, link.sll_ifindex) = (libc::AF_PACKET as u16, ifindex as i32);
                link.sll_protocol = ethertype.to_be();
                socket2::SockAddr::new(storage, size_of::<libc::sockaddr_ll>() as u32)
            };
            socket.bind(&address).expect("the interface");
            socket
        })
    }
}

/// Turns on UDP segmentation offload: each send reaches the port whole, and is cut into datagrams of `size` bytes
/// later.
pub fn join_datagrams(socket: &UdpSocket, size: i32) {
    setsockopt(socket, sockopt::UdpGsoSegment, &size).expect("UDP_SEGMENT");
}
