//! Picks the server that answers a guest's frame.

use std::net::IpAddr;

use etherparse::{Icmpv6Type, SlicedPacket, TransportSlice};

use crate::datagram::Datagram;
use crate::lease::Lease;
use crate::options::{Options, Service};
use crate::{advertisement, dhcp4, dhcp6};

fn is_router_solicitation(frame: &[u8]) -> bool {
    let transport = SlicedPacket::from_ethernet(frame).ok().and_then(|packet| packet.transport);
    matches!(transport, Some(TransportSlice::Icmpv6(icmp)) if icmp.icmp_type() == Icmpv6Type::RouterSolicitation)
}

impl Lease {
    /// The reply to a frame from the guest, if it needs one.
    pub fn answer(&self, frame: &[u8]) -> Option<Vec<u8>> {
        self.answer_with(&Options::default(), frame)
    }

    /// The same for a lease that has options.
    pub fn answer_with(&self, options: &Options, frame: &[u8]) -> Option<Vec<u8>> {
        // A guest that is allowed MAC spoofing may have other MACs behind it, and this lease is not for them.
        (frame.get(6..12)? == self.mac).then_some(())?;
        let Some(request) = Datagram::of(frame) else {
            return is_router_solicitation(frame).then(|| self.advertisement_with(options))?;
        };
        match request.source {
            IpAddr::V4(_) if options.ipv4.service == Service::BuiltIn => {
                let (message, to) = dhcp4::answer(self, self.ipv4.as_ref()?, &options.ipv4, request.payload)?;
                self.frame4(&message, to)
            }
            IpAddr::V6(client) if options.ipv6.service == Service::BuiltIn => self
                .frame6(&dhcp6::answer(self, self.ipv6.as_ref()?, &options.ipv6, request.payload)?, client),
            _ => None,
        }
    }

    pub fn advertisement(&self) -> Option<Vec<u8>> {
        self.advertisement_with(&Options::default())
    }

    pub fn advertisement_with(&self, options: &Options) -> Option<Vec<u8>> {
        advertisement::frame(self, self.ipv6.as_ref()?, options)
    }
}
