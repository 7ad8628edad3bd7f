//! The relay agent, for DHCP (RFC 1542) and DHCPv6 (RFC 8415, section 19).
//!
//! A relayed request leaves from the NIC's own address, so the NIC's routes and ACLs apply to it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use dhcproto::v6::OptionCode;
use etherparse::PacketBuilder;

use crate::datagram::Datagram;
use crate::dhcp6::{encode_option, options};
use crate::lease::{Lease, TTL};
use crate::options::{Options, Service};

/// The offsets of the fields of a BOOTP message.
const HOPS: usize = 3;
const FLAGS: usize = 10;
const YOUR_ADDRESS: usize = 16;
const RELAY_ADDRESS: usize = 24;
const CLIENT_MAC: usize = 28;
const BOOT_REQUEST: u8 = 1;
const BOOT_REPLY: u8 = 2;

const RELAY_FORWARD: u8 = 12;
const RELAY_REPLY: u8 = 13;
/// The option by which a server can know the client by its MAC (RFC 6939).
const CLIENT_LINK_LAYER_ADDRESS: u16 = 79;
const ETHERNET: [u8; 2] = [0, 1];

impl Options {
    fn relay(&self, like: IpAddr) -> Option<(&[IpAddr], IpAddr)> {
        match if like.is_ipv4() { &self.ipv4.service } else { &self.ipv6.service } {
            Service::Relay { servers, router } => Some((servers, *router)),
            _ => None,
        }
    }
}

impl Lease {
    /// The frames that carry a guest's request to its servers. They enter the switch as if the guest had sent them.
    pub fn relay_request(&self, options: &Options, frame: &[u8]) -> Vec<Vec<u8>> {
        let request = Datagram::of(frame).filter(|request| request.source_mac == self.mac);
        let Some(((servers, router), request)) = request.and_then(|it| Some((options.relay(it.source)?, it)))
        else {
            return Vec::new();
        };
        servers.iter().filter_map(|server| self.forward(&request, router, *server)).collect()
    }

    fn forward(&self, request: &Datagram<'_>, router: IpAddr, server: IpAddr) -> Option<Vec<u8>> {
        let (ethernet, mut frame) = (PacketBuilder::ethernet2(self.mac, self.server_mac), Vec::new());
        match (request.source, router, server) {
            (_, IpAddr::V4(router), IpAddr::V4(server)) => {
                let mut message = self.bootp(request.payload, BOOT_REQUEST)?.to_vec();
                message[HOPS] = 1;
                message[RELAY_ADDRESS..CLIENT_MAC].copy_from_slice(&router.octets());
                let ip = ethernet.ipv4(self.ipv4.as_ref()?.address.addr().octets(), server.octets(), TTL);
                ip.udp(67, 67).write(&mut frame, &message).ok()?;
            }
            (IpAddr::V6(client), IpAddr::V6(router), IpAddr::V6(server)) => {
                request.payload.first().filter(|kind| ![RELAY_FORWARD, RELAY_REPLY].contains(kind))?;
                let message = [
                    &[RELAY_FORWARD, 0][..],
                    &router.octets(),
                    &client.octets(),
                    &encode_option(CLIENT_LINK_LAYER_ADDRESS, &[&ETHERNET[..], &self.mac].concat()),
                    &encode_option(OptionCode::RelayMsg.into(), request.payload),
                ];
                let own = self.ipv6.as_ref()?.addresses.first()?.addr();
                ethernet
                    .ipv6(own.octets(), server.octets(), TTL)
                    .udp(547, 547)
                    .write(&mut frame, &message.concat())
                    .ok()?;
            }
            _ => return None,
        }
        Some(frame)
    }

    /// The frame for the guest that a server's reply holds. It is `None` unless that comes from one of its servers.
    pub fn relay_reply(&self, settings: &Options, frame: &[u8]) -> Option<Vec<u8>> {
        let reply = Datagram::of(frame)?;
        settings.relay(reply.source).filter(|(servers, _)| servers.contains(&reply.source))?;
        if reply.source.is_ipv4() {
            let message = self.bootp(reply.payload, BOOT_REPLY)?;
            let given = Ipv4Addr::from(*message[YOUR_ADDRESS..].first_chunk::<4>()?);
            let to_all = message[FLAGS] & 0x80 != 0 || given.is_unspecified();
            return self.frame4(message, if to_all { Ipv4Addr::BROADCAST } else { given });
        }
        let ([RELAY_REPLY, _], rest) = reply.payload.split_first_chunk()? else { return None };
        let (client, rest) = rest.get(16..)?.split_first_chunk::<16>()?;
        self.frame6(options(rest, OptionCode::RelayMsg).next()?, Ipv6Addr::from(*client))
    }

    /// A BOOTP message, if it has this operation and is about this NIC.
    fn bootp<'a>(&self, message: &'a [u8], operation: u8) -> Option<&'a [u8]> {
        (message.get(CLIENT_MAC..)?.starts_with(&self.mac) && message[0] == operation).then_some(message)
    }
}
